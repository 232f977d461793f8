"""Every array operation that the test double offers, and how CuPy's differs from NumPy's.

To add one, read CuPy's code for its types, rounding, order of additions, size limits and waits.
Imitate what differs in fake_cupy_imitations.py, and add an entry here. Where CuPy's answer would be
undefined or silently wrong, the imitation raises DeviceFault.

`read` names files in CuPy's package. The .py, .cuh and .cu files are those of the 14.3.0 wheel.
That has no .pyx files, so those are from the source of 14.2.0. CUB, Thrust, cuBLAS and cuSOLVER
were not read, and none of this has been compared with a GPU. tests/replay compares the errors,
types, shapes and layouts with those of CuPy's host code.
"""

from collections.abc import Callable
from typing import NamedTuple

from tests.support import fake_cupy_imitations as imitate


class Operation(NamedTuple):
    names: str
    """Functions of `cupy`. A method starts with a dot, and an operator is its ufunc in brackets."""
    parameters: str
    """Those that are offered, in CuPy's order. They are keyword-only after a `*`."""
    read: str
    differs: str
    imitation: Callable = imitate.in_c_order
    arrays: int = 1
    """Leading arguments that must be device arrays."""
    launches: int = 1
    """The fewest that CuPy makes. None is counted for a result that is a view."""
    syncs: int = 0


ELEMENTWISE = """Results are in C order, whatever the operands' order. Subnormal float32s count as
    zero. Not imitated: CUDA's exp, log, hypot, pow and the like may differ in the last bits."""
UFUNC_FILES = "_core/_kernel.pyx _core/_routines_math.pyx cuda/compiler.py"
INDEXING, MATH = "_core/_routines_indexing.pyx", "_core/_routines_math.pyx"
SHAPES, STATISTICS = "_core/_routines_manipulation.pyx", "_core/_routines_statistics.pyx"
SORTING = "_sorting/sort.py _core/_routines_sorting.pyx cuda/cupy_thrust.cu"

UFUNCS = (
    Operation(
        """abs arcsin exp expm1 floor isfinite isinf isnan log log1p rint sin sqrt
        (invert) (negative)""",
        "x out",
        f"{UFUNC_FILES} _math/trigonometric.py _math/ufunc.py",
        ELEMENTWISE,
        imitate.elementwise,
    ),
    Operation(
        """add hypot maximum minimum multiply (add) (subtract) (multiply) (divide) (power)
        (bitwise_and) (bitwise_or) (bitwise_xor) (right_shift)
        (equal) (not_equal) (less) (less_equal) (greater) (greater_equal)""",
        "x1 x2 out",
        UFUNC_FILES,
        ELEMENTWISE,
        imitate.elementwise,
    ),
    Operation(
        "(floor_divide)",
        "x1 x2 out",
        f"{MATH} _core/include/cupy/carray.cuh",
        "Floats take the floor of the rounded quotient, so 1 // 0.1 is 10 and not 9.",
        imitate.floor_divide,
    ),
    Operation(
        "(remainder)",
        "x1 x2 out",
        MATH,
        "For floats it is x - (x // y) * y, which is inexact.",
        imitate.remainder,
    ),
    Operation(
        "(matmul)",
        "x1 x2",
        "_core/_routines_linalg.pyx",
        """cuBLAS picks the order of additions, and may pick by shape: a row's bits can change with
        the number of rows or of matrices. Stacks are copied to C order first. It does not wait.""",
        imitate.matmul,
    ),
    Operation(
        "cupyx.scipy.special.ndtr",
        "x out",
        "../cupyx/scipy/special/_statistics.py",
        "CUDA's normcdf. Not imitated: its last bits.",
        imitate.elementwise,
    ),
)

OTHERS = (
    # Making and moving arrays. Those with no imitation are written out in the test double itself.
    Operation(
        "asarray",
        "a dtype order",
        "_core/core.pyx",
        """An upload goes through pinned memory and does not wait. A device array that needs no
        change is returned itself.""",
        None,
    ),
    Operation("array", "obj dtype", "_core/core.pyx", "As asarray, but always a copy.", None),
    Operation("empty", "shape dtype order", "_creation/basic.py", "Nothing.", None),
    Operation(
        ".get .set .tolist .__bool__ .__int__ .__float__",
        "self ...",
        "_core/core.pyx",
        "All wait but `set`, which needs contiguous memory and the same type and shape.",
        None,
    ),
    Operation(
        "ones zeros", "shape dtype order", "_creation/basic.py", "Nothing.", imitate.same, arrays=0
    ),
    Operation("full", "shape fill_value dtype", "_creation/basic.py", "Nothing.", arrays=0),
    Operation("eye", "N * dtype", "_creation/basic.py", "Nothing.", arrays=0, launches=2),
    Operation("ones_like", "a", "_creation/basic.py", "Nothing.", imitate.same),
    Operation(
        "arange",
        "start stop step dtype",
        "_creation/ranges.py",
        "Not imitated: with a fractional step, the last bits.",
        arrays=0,
    ),
    Operation(
        ".fill", "self value", "_core/core.pyx", "Not imitated: -0.0 becomes 0.0.", imitate.same
    ),
    Operation(
        ".astype",
        "self dtype * copy",
        "_core/core.pyx _core/_ufuncs.py",
        """A cast of C's, so undefined for NaN and for floats beyond an integer type. Subnormal
        float32 numbers become zero.""",
        imitate.astype,
    ),
    # Shapes.
    Operation(".copy .flatten .ravel", "self", f"_core/core.pyx {SHAPES}", "Nothing."),
    Operation(".reshape .transpose", "self ...", SHAPES, "Nothing.", imitate.same),
    Operation(".view", "self dtype", "_core/core.pyx", "Nothing.", imitate.same),
    Operation("moveaxis", "a source destination", SHAPES, "Nothing.", imitate.same),
    Operation(
        "broadcast_to", "array shape", SHAPES, "Not imitated: it can be written.", imitate.same
    ),
    Operation(
        "diagonal",
        "a offset axis1 axis2",
        INDEXING,
        "Not imitated: the view can be written.",
        imitate.same,
    ),
    Operation(".diagonal", "self offset axis1 axis2", INDEXING, "As above.", imitate.same),
    Operation(
        "ascontiguousarray asfortranarray", "a dtype", "_core/core.pyx", "Nothing.", imitate.same
    ),
    Operation(
        "concatenate stack",
        "tup axis",
        f"_manipulation/join.py {SHAPES}",
        """The result is in C order. Up to 8 parts take a launch each; more small ones take one
        launch and an upload of their addresses.""",
    ),
    Operation("tile", "A reps", "_manipulation/tiling.py", "The result is in C order."),
    Operation(
        "repeat",
        "a repeats axis",
        SHAPES,
        "A host array of counts is refused and a device array waits, so neither is offered.",
        imitate.repeat,
    ),
    # Indexing.
    Operation(
        ".__getitem__",
        "self key",
        INDEXING,
        """Integers give a view, even of one cell. Index arrays wrap around when out of range, and
        give C order. Host indices are uploaded. Each mask waits, for its count.""",
        imitate.get_item,
    ),
    Operation(
        ".__setitem__",
        "self key value",
        INDEXING,
        """As above, so `a[mask] = 0` waits too. Any one of the values given to a cell may stay.
        Values that overlap the target are not copied first, unless their strides differ.""",
        imitate.set_item,
    ),
    Operation(".take", "self indices axis", INDEXING, "Indices wrap around.", imitate.take),
    Operation(
        "take_along_axis",
        "a indices axis",
        "_indexing/indexing.py",
        "Indices wrap around. It indexes with one array for each axis, and does not wait.",
        imitate.take,
        arrays=2,
        launches=5,
    ),
    Operation(
        "add.at maximum.at minimum.at",
        "a indices b",
        f"{INDEXING} (also 14.0.0) _core/include/cupy/atomics.cuh",
        """Float maxima and minima pass through float32, even for float64, and skip NaN. Floats are
        added in any order. Values are first cast to the target's type, which cannot be narrower
        than 32 bits nor, in 14.0.0, int64. Indices wrap around.""",
        imitate.scatter,
    ),
    Operation(
        "where",
        "condition x y",
        "_sorting/search.py",
        "A ufunc.",
        imitate.elementwise,
    ),
    Operation("clip", "a a_min a_max", f"_math/misc.py {MATH}", "A ufunc.", imitate.elementwise),
    Operation(".clip", "self min max", MATH, "A ufunc.", imitate.elementwise),
    Operation(
        "flatnonzero",
        "a",
        f"_sorting/search.py {INDEXING}",
        "Waits, for its count.",
        launches=2,
        syncs=1,
    ),
    # Reductions and scans.
    Operation(
        ".sum",
        "self axis * keepdims",
        f"{MATH} _core/_reduction.pyx cuda/cub.pyx",
        """Floats are added in a tree. Over any but the innermost axes of contiguous memory, its
        shape depends on how many sums lie side by side, up to 32: a column's bits can change with
        the number of columns.""",
        imitate.total,
    ),
    Operation(".mean", "self axis * keepdims", STATISTICS, "That sum, divided.", imitate.mean),
    Operation("mean", "a axis", STATISTICS, "As above.", imitate.mean),
    Operation(
        ".var",
        "self axis * ddof",
        STATISTICS,
        "Two such sums, and a product with the reciprocal of the count.",
        imitate.variance,
        launches=2,
    ),
    Operation(
        ".max .min .argmax .argmin .all .any",
        "self axis * keepdims",
        f"{STATISTICS} cuda/cub.pyx cuda/cupy_cub.cu",
        "The result stays on the device. As in NumPy, NaN wins, and else the first of a tie.",
    ),
    Operation("count_nonzero", "a", "_sorting/count.py", "The result stays on the device."),
    Operation(
        "cumsum cumprod",
        "a axis dtype",
        f"_math/sumprod.py {MATH} cuda/cub.pyx",
        """Each prefix has a tree of its own, so sums of positive floats can fall, products of
        shares can rise, and a term of 0 or a factor of 1 can change the bits. The result is in
        C order, but a scanned axis between two others of length over 1 is innermost. With no axis
        CUB scans, whose order is not imitated.""",
        imitate.scan,
        launches=2,
    ),
    Operation("diff", "a", "_math/sumprod.py", "A ufunc of two views."),
    Operation(
        "bincount",
        "x * minlength",
        "_statistics/histogram.py cuda/cub.pyx (also 14.0.0)",
        """Waits for the least value and for the greatest. In 14.0.0 nothing keeps CUB from
        overflowing its 32-bit offsets; 14.2.0 avoids CUB from 2^21 bins, which is taken as the
        limit. Weights are added in any order, and are not offered.""",
        imitate.bincount,
        launches=5,
        syncs=2,
    ),
    # Sorting and searching.
    Operation(
        "sort",
        "a axis",
        SORTING,
        "Does not wait. Along an axis it sorts (line, value) pairs, 2^22 at a time.",
        launches=2,
    ),
    Operation(
        "argsort",
        "a axis",
        SORTING,
        """Always stable, and does not wait. Along an axis it is one sort of the whole array, with a
        copy and two 8-byte arrays as large. The sorted axis is innermost in the result.""",
        imitate.argsort,
        launches=3,
    ),
    Operation(
        "partition",
        "a kth axis",
        SORTING,
        """A whole sort, unless kth < 512 and lines are long. Then its kernel compares with `<`, so
        NaN can go anywhere. Either side is in any order. It does not wait.""",
        imitate.partition,
        launches=2,
    ),
    Operation(
        "unique",
        "ar",
        "_manipulation/add_remove.py",
        "A sort and a mask, which waits.",
        launches=10,
        syncs=1,
    ),
    Operation(
        "searchsorted",
        "a v side",
        "_sorting/search.py",
        "Mixed types are compared as C compares them, so a negative int64 exceeds a uint64.",
        imitate.searchsorted,
        arrays=2,
        launches=2,
    ),
    Operation(
        "isin",
        "element test_elements",
        "_logic/truth.py _sorting/search.py",
        "A sort of the second array and such a search. It does not wait.",
        imitate.isin,
        arrays=2,
        launches=3,
    ),
    Operation(
        "interp",
        "x xp fp",
        "_math/misc.py",
        "Refuses an x that is not in C order. Not imitated: a fused multiply-add.",
        imitate.interp,
        arrays=3,
        launches=3,
    ),
    # Linear algebra.
    Operation(
        "linalg.eigh",
        "a",
        "linalg/_eigenvalue.py linalg/_util.py ../cupyx/_cusolver.pyx",
        """A stack goes to cuSOLVER's Jacobi method. Signs need not be LAPACK's, nor the basis of a
        repeated eigenvalue. Vectors are in Fortran order. Failure raises nothing. CuPy itself does
        not wait, but cuSOLVER may, so a wait is counted.""",
        imitate.eigh,
        launches=2,
        syncs=1,
    ),
    Operation(
        "linalg.cholesky",
        "a",
        "linalg/_decomposition.py linalg/_util.py",
        """A matrix that is not positive definite raises nothing, and its factor is rubbish that
        need not hold NaN. Under `cupyx.errstate(linalg="raise")` it would wait, and raise.""",
        imitate.cholesky,
        launches=3,
    ),
)

OPERATIONS = {name: each for each in UFUNCS + OTHERS for name in each.names.split()}


def refusal(name):
    return (
        f"The test double for CuPy does not offer `{name}`. CuPy may have it, and need not compute "
        "what NumPy does: read CuPy's implementation, then add an entry to "
        "tests/support/fake_cupy_operations.py."
    )
