"""Sorting, matching and grouping rows by several columns at once, with no object per row."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Generic, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Integers: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Value = TypeVar("Value", bound=Hashable)
Other = TypeVar("Other", bound=Hashable)


@dataclass(frozen=True)
class Coded(Generic[Value]):
    """A column as its distinct values, and each row's place among them. A value need not be in any row."""

    codes: Integers
    values: Sequence[Value]

    @classmethod
    def of(cls, column: Sequence[Value]) -> Self:
        places = {value: place for place, value in enumerate(dict.fromkeys(column))}
        return cls(np.fromiter(map(places.__getitem__, column), np.int64, len(column)), list(places))

    @classmethod
    def repeated(cls, value: Value, rows: int) -> Self:
        """It takes no memory."""
        return cls(np.broadcast_to(np.int64(0), rows), [value])

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        codes, values = [], list[Value]()
        for part in parts:
            codes.append(part.codes + len(values))
            values += part.values
        merged = cls.of(values)
        return cls(merged.codes[np.concatenate(codes)], merged.values)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Integers | Mask | slice) -> Self:
        if len(self.values) == 1 and not isinstance(rows, slice):
            return self.repeated(self.values[0], int(np.count_nonzero(rows)) if rows.dtype == bool else len(rows))
        return type(self)(self.codes[rows], self.values)

    def at(self, row: int) -> Value:
        return self.values[int(self.codes[row])]

    def tolist(self) -> list[Value]:
        return list(map(self.values.__getitem__, self.codes.tolist()))

    def present(self) -> list[Value]:
        """The values that some row has."""
        return [self.values[code] for code in np.flatnonzero(np.bincount(self.codes)).tolist()]

    def map(self, convert: Callable[[Value], Other]) -> "Coded[Other]":
        converted = Coded.of(list(map(convert, self.values)))
        is_one_to_one = len(converted.values) == len(self.values)
        return Coded(self.codes if is_one_to_one else converted.codes[self.codes], converted.values)

    def where(self, test: Callable[[Value], bool]) -> Mask:
        return np.array(list(map(test, self.values)), np.bool_)[self.codes]

    def ranks(self, key: Callable[[Value], str] = str) -> Integers:
        """Numbers that sort as the rows' keys do."""
        if len(self.values) == 1:
            return self.codes
        keys = list(map(key, self.values))
        places = {text: place for place, text in enumerate(sorted(set(keys)))}
        return np.array([places[text] for text in keys], np.int64)[self.codes]


def order_of(keys: NDArray[Any]) -> Integers:
    """The stable order that sorts integers."""
    if (keys[1:] >= keys[:-1]).all():
        return np.arange(len(keys))
    is_small = keys.min() >= 0 and keys.max() < 2**16  # numpy sorts these by radix
    return np.argsort(keys.astype(np.uint16) if is_small else keys, kind="stable")


def paired(*pairs: tuple[Integers, Integers]) -> list[Integers]:
    """A key from 0 up for each (group, number), which sorts as the pair does, across all the arrays."""
    filled = [pair for pair in pairs if len(pair[0])]
    least = min((int(numbers.min()) for _, numbers in filled), default=0)
    span = max((int(numbers.max()) for _, numbers in filled), default=0) - least + 1
    last_group = max((int(groups.max()) for groups, _ in filled), default=0)
    if not last_group and least >= 0:
        return [numbers for _, numbers in pairs]
    if span * (last_group + 1) < 2**62:
        return [groups * span + (numbers - least) for groups, numbers in pairs]
    distinct = np.sort(np.concatenate([numbers for _, numbers in pairs]))
    return [groups * len(distinct) + np.searchsorted(distinct, numbers) for groups, numbers in pairs]


def key_of(groups: Integers, *numbers: Integers) -> Integers:
    """One key for each row, which sorts as the row of all the columns does."""
    for column in numbers:
        if len(column) and column.min() < column.max():
            (groups,) = paired((groups if groups.max() < len(groups) else _dense(groups), column))
    return groups


def starts(ordered: NDArray[Any]) -> Mask:
    """Which rows differ from the one before."""
    is_new = np.ones(len(ordered), np.bool_)
    is_new[1:] = ordered[1:] != ordered[:-1]
    return is_new


def first_alike(keys: NDArray[Any]) -> Integers:
    """For each row, the first row that has its key."""
    if len(keys) and keys.min() >= 0 and keys.max() < len(keys):  # so a table will do
        table = np.full(int(keys.max()) + 1, len(keys))
        np.minimum.at(table, keys, np.arange(len(keys)))
        return table.take(keys)
    order = order_of(keys)
    is_new = starts(keys[order])
    if is_new.all():
        return np.arange(len(keys))
    firsts = np.empty(len(keys), np.int64)
    firsts[order] = order[is_new][np.cumsum(is_new) - 1]
    return firsts


def distinct_rows(keys: NDArray[Any]) -> tuple[Integers, Integers]:
    """The first row with each key, in their order, and each row's place among those."""
    firsts = first_alike(keys)
    is_first = firsts == np.arange(len(keys))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[firsts]


def groups_of(keys: Integers) -> Iterator[tuple[int, Integers]]:
    """Each key, ascending, with its rows in their order."""
    order = order_of(keys)
    for start, end in pairwise([*np.flatnonzero(starts(keys[order])).tolist(), len(keys)]):
        yield int(keys[order[start]]), order[start:end]


def _dense(keys: Integers) -> Integers:
    order = order_of(keys)
    ranks = np.empty(len(keys), np.int64)
    ranks[order] = np.cumsum(starts(keys[order])) - 1
    return ranks
