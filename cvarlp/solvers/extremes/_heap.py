"""A binary heap for kernels: `count` items in an array, with the least key first."""

from cvarlp.support._jit import inner
from cvarlp.support._types import Floats, Ints


@inner
def push(keys: Floats, items: Ints, count: int, key: float, item: int) -> int:
    """Add an item, and return the new count."""
    place = count
    while place > 0 and keys[(place - 1) >> 1] > key:
        parent = (place - 1) >> 1
        keys[place], items[place], place = keys[parent], items[parent], parent
    keys[place], items[place] = key, item
    return count + 1


@inner
def pop(keys: Floats, items: Ints, count: int) -> int:
    """Remove the first item, and return the new count."""
    last, place = count - 1, 0
    while 2 * place + 1 < last:
        child = 2 * place + 1
        if child + 1 < last and keys[child + 1] < keys[child]:
            child += 1
        if keys[child] >= keys[last]:
            break
        keys[place], items[place], place = keys[child], items[child], child
    keys[place], items[place] = keys[last], items[last]
    return last
