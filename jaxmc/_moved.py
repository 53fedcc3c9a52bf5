"""Where earlier releases kept classes that have since moved. Their pickles look for them there."""

import importlib
import sys
import types

# Each old module maps to its classes, grouped by where they are now. "Old=New" renames one.
_HOMES = {
    "_core.compilation": {"_core.tracing.partitioned": "Boxed=Partitioned _Constant"},
    "_core.tracing.boxes": {"_core.tracing.partitioned": "Boxed=Partitioned _Constant"},
    "_core.program": {"_core.tracing.program": "Program"},
    "_core.propagation": {"_core.uncertainty.migration": "Error"},
    "distributions._envelope": {},
    "distributions._envelope.distribution": {"envelope._box_envelope": "BoxEnvelope"},
    "distributions._envelope.partition": {"envelope._partition": "Tree"},
    "distributions._foreign": {"distributions._wrappers": "Foreign"},
    "distributions._inversion": {},
    "distributions._inversion.distribution": {"inversion._numerical_inverse": "NumericalInverse"},
    "distributions._subclass": {"distributions._wrappers": "Subclassed"},
    "distributions.base": {"distributions._distribution": "Distribution"},
    "distributions.categorical": {"distributions._categorical": "Categorical"},
    "distributions.custom": {"distributions._custom": "Custom"},
    "distributions.derived": {
        "distributions._joint": "Joint",
        "distributions._transformed": "Transformed",
    },
    "distributions.elementary": {
        "distributions._elementary": "Coordinatewise Exponential Normal Uniform"
    },
    "distributions.foreign": {"distributions._wrappers": "Foreign"},
    "distributions.gamma_family": {"distributions._gamma_family": "Beta Gamma StudentT"},
    "distributions.inversion": {},
    "distributions.inversion.distribution": {"inversion._numerical_inverse": "NumericalInverse"},
    "distributions.inversion.table": {"inversion._table": "Table"},
    "distributions.mixture": {"distributions._mixture": "Mixture"},
    "distributions.multivariate": {
        "distributions._multivariate": "MultivariateNormal MultivariateStudentT UniformBall"
    },
    "distributions.product": {"distributions._product": "Product"},
    "fitting._constraints": {"distributions._bijectors": "Constraint"},
    "fitting._laplace_law": {
        "fitting._laplace_distribution": "LaplaceProposal ConstrainedLaplaceProposal"
    },
    "fitting.fit": {"fitting._fit": "FitResult"},
    "fitting.laplace": {"fitting._laplace_distribution": "LaplaceProposal"},
    "fitting.vegas": {"fitting._vegas": "VegasGrid"},
    "importance.estimates": {"importance._estimates": "Groups"},
    "importance.report": {"importance._report": "Summary"},
    "importance.weighted": {"importance._weighted": "WeightedSample"},
    "integration.conditional": {"integration._conditional": "_conditional_mean"},
    "interop._numpyro": {"interop._numpyro.target": "NumPyroTarget"},
    "random._alias": {"_kernels.alias": "AliasTable"},
    "rejection.batch": {"rejection._batch": "MaskedBatch"},
    "rejection.result": {"rejection._result": "RejectionResult"},
    "sequential.filter": {"sequential._filter": "FilterResult"},
    "sequential.smc": {"sequential._smc": "SMCResult"},
}


def keep_old_paths() -> None:
    """Make each old module importable again, with the classes that it held."""
    for path, homes in _HOMES.items():
        stand_in = types.ModuleType(
            f"jaxmc.{path}", "Names that have moved; import them from jaxmc."
        )
        old = sys.modules.setdefault(stand_in.__name__, stand_in)
        for home, names in homes.items():
            module = importlib.import_module(f"jaxmc.{home}")
            for entry in names.split():
                old_name, _, new_name = entry.partition("=")
                setattr(old, old_name, getattr(module, new_name or old_name))
        parent, _, name = old.__name__.rpartition(".")
        setattr(sys.modules[parent], name, old)
