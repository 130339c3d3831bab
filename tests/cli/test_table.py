import click

from eci_stream.cli.summary import format_coverage

ROW = {"horizon": None, "level": 0.9, "coverage": 0.9, "unbounded": 0, "n": 1200, "warming": 3, "unlabelled": 0}


def shown(*rows):
    return [click.unstyle(line) for line in format_coverage([ROW | row for row in rows])]


def test_wide_and_control_characters_keep_the_columns_straight():
    assert shown({"series": "東京", "mean_width": 12345.6}, {"series": "a\x1b", "mean_width": None}) == [
        "series  level  coverage  mean width      n  warming  unlabelled",
        "東京      90%     90.0%      12,346  1,200        3           0",
        "a\\x1b     90%     90.0%           -  1,200        3           0",
    ]


def test_a_mean_that_leaves_intervals_out_has_their_count_beside_it():
    head, row = shown({"series": "a", "horizon": 2, "mean_width": 0.5, "unbounded": 7})
    assert "mean width  unbounded" in head
    assert row.split()[:6] == ["a", "2", "90%", "90.0%", "0.5", "7"]
