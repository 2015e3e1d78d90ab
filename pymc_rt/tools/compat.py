"""What differs between the PyMC 5 and PyMC 6 lines, and the names of theirs that a release may drop."""

import inspect
import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numba
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor import subtensor
from pytensor.tensor.random.op import RandomVariable

from pymc_rt.tools.arrays import Array


def _unsupported(lacking: object) -> ImportError:
    return ImportError(
        f"pymc-rt does not work with PyMC {pm.__version__} or its PyTensor, which lack something it needs "
        f"({lacking}). Upgrade pymc-rt, or install an earlier PyMC: 5.28.5 to 6.5 are known to work."
    )


try:
    from pymc.distributions.dist_math import check_parameters as check_parameters
    from pymc.distributions.shape_utils import rv_size_is_none as rv_size_is_none
    from pymc.distributions.shape_utils import to_tuple as to_tuple
    from pymc.initial_point import make_initial_point_expression
    from pymc.logprob.abstract import _logprob
    from pymc.pytensorf import rewrite_pregrad as rewrite_pregrad
    from pymc.sampling.mcmc import assign_step_methods as assign_step_methods
    from pymc.sampling.mcmc import instantiate_steppers as instantiate_steppers
    from pymc.sampling.parallel import Draw as Draw
    from pymc.step_methods.compound import StepMethodState as StepMethodState
    from pymc.step_methods.state import dataclass_state as dataclass_state
    from pymc.util import get_random_generator as get_random_generator
    from pymc.util import get_value_vars_from_user_vars as get_value_vars_from_user_vars
    from pytensor.graph.replace import _vectorize_node
    from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
    from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
except ImportError as error:
    raise _unsupported(error) from error

# These draws are NumPy's work on whole arrays, which Numba would not speed up.
warnings.filterwarnings("ignore", "Numba will use object mode to run (Renewal|LaplaceTrend)RV")
# JAX checks the shape itself.
warnings.filterwarnings("ignore", "Skipping .*This Renewal has")

register_logp, register_vectorised = _logprob.register, _vectorize_node.register
register_numba_linking = register_funcify_and_cache_key

_PYMC_5 = pm.__version__.startswith("5.")

# PyTensor 2 has a separate operation for indexing with one vector.
ARRAY_INDEXING = (
    subtensor.AdvancedSubtensor,
    getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor),
)


def draw_of(op: RandomVariable, *parameters: Variable, **options: object) -> Variable:
    """Apply a random operation. PyTensor 3 wants to be given a generator and to hand the next one back."""
    if _PYMC_5:
        return op(*parameters, **options)
    both = options.pop("return_next_rng", False)
    if options.get("rng") is None:
        options["rng"] = pt.random.shared_rng(seed=None)
    outputs = op(*parameters, return_next_rng=True, **options)
    return outputs if both else outputs[1]


def register_numba_draw(op_type: type[RandomVariable], draw: Callable[..., object]) -> None:
    """Have Numba draw each element with `draw(rng, *parameters)`, where it would use the parent class's."""
    numba_core_rv_funcify.register(op_type)(lambda op, node: (numba.njit(draw), None))


def register_numba_op(op_type: type[Op], function: Callable[..., object], version: str) -> None:
    """Have Numba call `function` for an operation. PyTensor keeps the result until `version` changes."""
    key = f"{op_type.__name__}_{version}"
    register_funcify_and_cache_key(op_type)(lambda op, **details: (numba.njit(function), key))


class DifferentiableOp(Op):
    """The two lines have different names for an operation's gradient."""

    @abstractmethod
    def gradients(self, inputs: Sequence[Variable], *gradients: Variable) -> list[Variable]:
        """Those in the inputs, from those in the outputs."""

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], gradients: Sequence[Variable]
    ) -> list[Variable]:
        return self.gradients(inputs, *gradients)

    if _PYMC_5:
        L_op = pullback


def part_of(
    model: pm.Model, terms: Sequence[Variable] | None = None, copies: dict[Variable, Variable] | None = None
) -> pm.Model:
    """A model of another's terms, or of these alone or their `copies`, with the same value variables."""
    part = pm.Model(model=None, check_bounds=model.check_bounds)
    for term in dict.fromkeys(model.basic_RVs + model.potentials) if terms is None else terms:
        copy = part.named_vars[term.name] = term if copies is None else copies[term]
        if term not in model.rvs_to_values:
            part.potentials.append(copy)
            continue
        value = part.rvs_to_values[copy] = model.rvs_to_values[term]
        part.values_to_rvs[value], part.rvs_to_transforms[copy] = copy, model.rvs_to_transforms[term]
        if term in model.observed_RVs:
            part.observed_RVs.append(copy)
        else:
            part.free_RVs.append(copy)
            part.rvs_to_initial_values[copy] = model.rvs_to_initial_values[term] if copy is term else None
    return part


def initial_values(model: pm.Model) -> list[Variable]:
    """The graph of each value variable's start."""
    return make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        jitter_rvs=set(),
        default_strategy="support_point",
        return_transformed=True,
    )


def numba_function(inputs: list[Variable], outputs: list[Variable]) -> Callable[..., list[Array]]:
    """The graphs as a function that other compiled code can call."""
    function = pm.compile(inputs, outputs, mode="NUMBA", on_unused_input="ignore")
    try:
        return function.vm.jit_fn
    except AttributeError as error:
        raise _unsupported(error) from error


def _reader(function: Callable[..., object], *names: str) -> Callable[[], list[Any] | None]:
    """Reads these local variables in the innermost call of one of PyMC's functions, if one is under way.

    PyMC asks a step about a variable without naming its model or saying what the user asked for. A release
    that renames one of them stops the import here, so that nothing is misread later.
    """
    code = inspect.unwrap(function).__code__
    if lacking := set(names) - {*code.co_varnames, *code.co_cellvars}:
        raise _unsupported(f"the variable {min(lacking)} in {code.co_name}")

    def read() -> list[Any] | None:
        frame = inspect.currentframe()
        while frame is not None and frame.f_code is not code:
            frame = frame.f_back
        return None if frame is None else list(map(frame.f_locals.get, names))

    return read


# The model for which PyMC is choosing steps, and the classes in order. Each round has a list of its own.
choice_under_way = _reader(assign_step_methods, "model", "methods_list")
# The model of a posterior prediction, the draw that it is at, and its compiled function.
prediction_under_way = _reader(
    pm.sampling.forward.sample_posterior_predictive, "model", "param", "sampler_fn"
)
_sampling = _reader(pm.sampling.mcmc.sample, "nuts_sampler", "init", "kwargs", "step")
_making_steps = _reader(instantiate_steppers)


def nuts_request() -> tuple[bool, bool, Sequence[BlockedStep]]:
    """Whether `pm.sample` names another library's NUTS, whether it sets options of NUTS, and its steps."""
    # Once steps are being made the request has been heard, and PyMC has filled in its own defaults.
    if _making_steps() is not None or (call := _sampling()) is None:
        return False, False, []
    (sampler, init, keywords), step = call[:3], call[3] or []
    # By now `target_accept` has been moved into `nuts`.
    options = "nuts" in keywords or init != "auto" or sampler != ("pymc" if _PYMC_5 else None)
    return sampler not in (None, "pymc"), options, step if isinstance(step, Sequence) else [step]


def autocorrelation(draws: Array) -> Array:
    """ArviZ's, along the last axis."""
    if _PYMC_5:
        return import_module("arviz").autocorr(draws, axis=-1)
    return import_module("arviz_stats.base").array_stats.autocorr(draws, axis=-1)
