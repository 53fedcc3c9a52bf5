"""Choose what the API reference shows. Griffe reads the source, and imports nothing."""

import griffe

# Every distribution has these, and `Distribution` documents them once.
SHARED = {"draw", "log_density", "quantile", "support", "moved", "zero_step", "uniform_dim"}


class PublicNames(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        random = pkg["random"]
        for name, member in list(random.members.items()):
            if member.is_alias and member.target_path.startswith("jax."):
                del random.members[name]
        for name in map(str, pkg.exports):
            if pkg[name].is_class:
                _tidy(pkg[name].final_target)


def _tidy(kind: griffe.Class) -> None:
    if any(base.name == "Distribution" for base in kind.mro()):
        for name in SHARED & set(kind.members):
            del kind.members[name]
        return
    # A result's methods are mostly those of private base classes.
    for base in kind.mro():
        for name, method in base.functions.items():
            own = kind.members.get(name)
            if not name.startswith("_") and (own is None or own.docstring is None):
                kind.members[name] = griffe.Alias(name, method, parent=kind)
