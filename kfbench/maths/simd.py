"""Teach numba the `Lanes` type of `lanes`, as an LLVM vector of doubles.

Explicit vectors, because the auto-vectoriser gives up on a filter step above about four states.
"""

import hashlib
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    models,
    register_model,
)
from numba.np.arrayobj import populate_array

from kfbench.maths import lanes

NUMBERS = (types.Float, types.Integer)
Emit = Callable[..., Any]  # (builder, *operands) -> LLVM value


class Vector(types.Type):
    element: Any

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"{type(self).__name__}{width}")


class Lanes(Vector):
    element = ir.DoubleType()

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, NUMBERS) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, NUMBERS) else None


class Mask(Vector):
    element = ir.IntType(1)


@register_model(Lanes)
@register_model(Mask)
class VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(vector.element, vector.width))


@lower_cast(types.Float, Lanes)
@lower_cast(types.Integer, Lanes)
def broadcast(context: Any, builder: Any, number: Any, vector: Lanes, value: Any) -> Any:
    value = context.cast(builder, value, number, types.float64)
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    index = ir.IntType(32)
    one = builder.insert_element(blank, value, index(0))
    return builder.shuffle_vector(one, blank, ir.Constant(ir.VectorType(index, vector.width), None))


def builtin(function: Any, signature: Callable[..., Any], *operands: Any) -> Callable[..., Any]:
    """Decorator for the code of `function`, whose types `signature` derives from its arguments'."""

    class Typing(AbstractTemplate):
        def generic(self, args: tuple[Any, ...], kwargs: Any) -> Any:
            return signature(*args)

    infer_global(function)(Typing)
    return lower_builtin(function, *operands)


def define(
    function: Any, operands: tuple[Any, ...], emit: Emit, result: Callable[[int], Any] = Lanes
) -> None:
    """Compile `function` to `emit`. Where an operand is `Lanes`, a plain number is broadcast."""

    def signature(*args: Any) -> Any:
        widths = [kind.width for kind in args if isinstance(kind, Vector)]
        return result(widths[0])(*(operand(widths[0]) for operand in operands)) if widths else None

    builtin(function, signature, *operands)(lambda _, builder, __, values: emit(builder, *values))


def instruction(name: str, *leading: str) -> Emit:
    return lambda builder, *values: getattr(builder, name)(*leading, *values)


def llvm_function(name: str) -> Emit:
    def emit(builder: Any, x: Any) -> Any:
        kind, full_name = ir.FunctionType(x.type, [x.type]), f"llvm.{name}.v{x.type.count}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [x])

    return emit


def log1p(builder: Any, x: Any) -> Any:
    """LLVM has no such function, so each lane calls the C library's."""
    kind = ir.FunctionType(x.type.element, [x.type.element])
    function = cgutils.get_or_insert_function(builder.module, kind, "log1p")
    for lane in map(ir.IntType(32), range(x.type.count)):
        x = builder.insert_element(
            x, builder.call(function, [builder.extract_element(x, lane)]), lane
        )
    return x


def split(builder: Any, x: Any) -> Any:
    """Mask the exponent out of the bits, and read it as a double by way of 2^52 + k."""
    integers = ir.VectorType(ir.IntType(64), x.type.count)

    def each(value: float, kind: Any = integers) -> Any:
        return ir.Constant(kind, [value] * kind.count)

    bits = builder.bitcast(x, integers)
    fraction = builder.or_(builder.and_(bits, each(2**52 - 1)), each(1023 << 52))
    biased = builder.or_(builder.lshr(bits, each(52)), each(1075 << 52))
    exponent = builder.fsub(builder.bitcast(biased, x.type), each(2.0**52 + 1023, x.type))
    return cgutils.pack_array(builder, [builder.bitcast(fraction, x.type), exponent])


for name, opcode in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    define(getattr(operator, name), (Lanes, Lanes), instruction(opcode))
    define(getattr(operator, f"i{name}"), (Lanes, Lanes), instruction(opcode))
for name, symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    define(getattr(operator, name), (Lanes, Lanes), instruction("fcmp_ordered", symbol), Mask)
define(operator.and_, (Mask, Mask), instruction("and_"), Mask)
define(operator.neg, (Lanes,), instruction("fneg"))
define(abs, (Lanes,), llvm_function("fabs"))
for name in ("sqrt", "exp"):
    define(getattr(lanes, name), (Lanes,), llvm_function(name))
define(lanes.log1p, (Lanes,), log1p)
define(lanes.where, (Mask, Lanes, Lanes), instruction("select"))
define(lanes.split, (Lanes,), split, lambda width: types.UniTuple(Lanes(width), 2))
define(
    lanes.first,
    (Lanes,),
    lambda builder, x: builder.extract_element(x, ir.IntType(32)(0)),
    lambda width: types.float64,
)


@builtin(lanes.fill, lambda like, _: like.dtype(like, like.dtype), types.Array, Lanes)
def fill(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return values[1]


def row_signature(array: Any, _: Any) -> Any:
    return array.copy(ndim=array.ndim - 1)(array, types.uintp)


@builtin(lanes.row, row_signature, types.Array, types.Integer)
def row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = values[1]
    varies = builder.icmp_signed(">", builder.extract_value(array.shape, 0), index.type(1))
    getitem = context.get_function(operator.getitem, signature)
    return getitem(builder, [values[0], builder.select(varies, index, index.type(0))])


def view_signature(pool: Any, _: Any, shape: Any) -> Any:
    return pool.copy(ndim=len(shape))(pool, types.intp, types.UniTuple(types.intp, len(shape)))


@builtin(lanes.view, view_signature, types.Array, types.Integer, types.UniTuple)
def view(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pool = context.make_array(signature.args[0])(context, builder, values[0])
    shape = cgutils.unpack_tuple(builder, values[2])
    strides = [context.get_constant(types.intp, 8 * signature.args[0].dtype.width)]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    part = context.make_array(signature.return_type)(context, builder)
    populate_array(part, builder.gep(pool.data, [values[1]]), shape, strides, strides[-1], None)
    return part._getvalue()


class Reference(types.Type):
    def __init__(self, fields: Any) -> None:
        self.fields = fields
        digest = hashlib.sha256(fields.name.encode()).hexdigest()[:12]
        super().__init__(f"{fields.instance_class.__name__}_{digest}")


@register_model(Reference)
class ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(
            manager, reference, manager[reference.fields].get_value_type().as_pointer()
        )


@builtin(lanes.by_reference, lambda fields: Reference(fields)(fields), types.BaseNamedTuple)
def by_reference(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return cgutils.alloca_once_value(builder, values[0])


@infer_getattr
class FieldTyping(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        return dict(zip(reference.fields.fields, reference.fields, strict=True)).get(name)


@lower_getattr_generic(Reference)
def field(context: Any, builder: Any, reference: Reference, pointer: Any, name: str) -> Any:
    index = reference.fields.fields.index(name)
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, index))


def local_signature(pool: Any, size: Any) -> Any:
    return pool(pool, size) if isinstance(size, types.IntegerLiteral) else None


@builtin(lanes.local, local_signature, types.Array, types.IntegerLiteral)
def local(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pool = context.make_array(signature.args[0])(context, builder, values[0])
    element = context.get_data_type(signature.args[0].dtype)
    if size := signature.args[1].literal_value:
        with builder.goto_entry_block():
            stack = builder.alloca(ir.ArrayType(element, size))
        stack.align = 64
        pool.data = cgutils.gep_inbounds(builder, stack, 0, 0)
    return pool._getvalue()
