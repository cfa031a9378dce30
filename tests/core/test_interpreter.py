import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

from swath.inference.interpreter import _numpy_function
from swath.inference.objective import interpreted_mode


@pytest.mark.filterwarnings("error")
def test_values_and_types_are_those_of_pytensor_s_own_interpreter():
    x, counts = pt.vector(shape=(5,)), pt.vector(shape=(5,), dtype="int8")
    positive = pt.switch(x > 0, pt.log(x), -np.inf)
    outputs = [positive, x * pt.sin(x) * x.sum(), pt.sqrt(counts), counts + counts + x, x[0] / x[1]]
    outputs += [pt.gammaln(x), pt.softplus(x), pt.grad(pt.sum(pt.exp(x) / (1 + x**2)), x)]
    direct = pytensor.function([x, counts], outputs, mode=interpreted_mode())
    own = Mode(linker="py", optimizer=interpreted_mode().provided_optimizer)
    plain = pytensor.function([x, counts], outputs, mode=own)
    assert sum(_numpy_function(node) is not None for node in direct.maker.fgraph.apply_nodes) > 8

    values = np.array([-1.5, 0.0, 0.3, 2.0, 800.0]), np.array([0, 1, 3, 100, 127], dtype="int8")
    for function in direct, direct.copy():
        for found, expected in zip(function(*values), plain(*values), strict=True):
            np.testing.assert_array_equal(found, expected, strict=True)


def test_lengths_that_differ_are_still_refused():
    x, y = pt.vectors("x", "y")
    add = pytensor.function([x, y], x + y, mode=interpreted_mode())
    with pytest.raises(ValueError, match="broadcasting"):
        add(np.ones(1), np.ones(3))
