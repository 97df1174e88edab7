"""Short translations to LLVM of what kernels do most: reading and writing one item of an array, `min` and `max`.

Numba's own are general. They copy the array's record at each use, and compile `min` anew for each kind of caller.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core.lowering import Lower
from numba.core.typing import signature
from numba.cpython.slicing import fix_index
from numba.extending import intrinsic
from numba.np.arrayobj import load_item, store_item


class DirectLower(Lower):
    """Numba's translation, but for single items of contiguous arrays of one dimension."""

    def lower_getitem(self, wanted: Any, expression: Any, array: Any, index: Any, call: Any) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_getitem(wanted, expression, array, index, call)
        item = load_item(self.context, self.builder, call.args[0], address)
        return self.context.cast(self.builder, item, call.return_type, wanted)

    def lower_setitem(self, array: Any, index: Any, value: Any, call: Any) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_setitem(array, index, value, call)
        item = self._cast(value, call.args[0].dtype)
        return store_item(self.context, self.builder, call.args[0], item, address)

    def _address(self, array: Any, index: Any) -> Any:
        """Where ``array[index]`` is, or None if that is left to Numba."""
        kind, index_kind = self.typeof(array.name), index and self.typeof(index.name)
        is_flat = isinstance(kind, types.Array) and kind.ndim == 1 and kind.layout == "C"
        if not is_flat or not isinstance(index_kind, types.Integer) or self.context.enable_boundscheck:
            return None
        model, record = self.context.data_model_manager[kind], self.loadvar(array.name)
        place = self._cast(index, types.intp)
        if index_kind.signed:
            length = self.builder.extract_value(record, [model.get_field_position("shape"), 0])
            place = fix_index(self.builder, place, length)
        return self.builder.gep(model.get(self.builder, record, "data"), [place])

    def _cast(self, variable: Any, wanted: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), wanted)


def direct(value: Any) -> Any:
    """What a kernel gets when it names this value."""
    return _MIN if value is min else _MAX if value is max else value


def _extreme(beats: Callable[[Any, Any], Any]) -> Any:
    """A function that picks among numbers as Python does: a later one wins only if it `beats` the best so far."""

    def translate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        kinds = call.args[0]
        best, kind = builder.extract_value(arguments[0], 0), kinds[0]
        for i in range(1, len(kinds)):
            both, value = context.typing_context.unify_types(kind, kinds[i]), builder.extract_value(arguments[0], i)
            pair = context.cast(builder, value, kinds[i], both), context.cast(builder, best, kind, both)
            wins = context.get_function(beats, types.boolean(both, both))(builder, pair)
            best, kind = builder.select(wins, *pair), both
        return context.cast(builder, best, kind, call.return_type)

    @intrinsic
    def extreme(typing: Any, *kinds: Any) -> Any:
        if not all(isinstance(kind, types.Number | types.Boolean) for kind in kinds):
            return None
        return signature(typing.unify_types(*kinds), types.StarArgTuple.from_types(kinds)), translate

    return extreme


_MIN, _MAX = _extreme(operator.lt), _extreme(operator.gt)
