"""Finds what a process has started, to show later that all of it has gone."""

import psutil


def descendants(pid):
    return psutil.Process(pid).children(recursive=True)


def survivors(processes):
    return [process for process in processes if _is_alive(process)]


def _is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
