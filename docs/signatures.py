"""Corrects the signatures in the Python reference, which griffe reads from the source's text."""

import inspect

import griffe

import loginmod


class Signatures(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        # Lower layers cannot import `Security`, so their source names a private protocol instead.
        if "security" in func.parameters:
            func.parameters["security"].annotation = "Security"

    def on_attribute_instance(self, *, attr, **_):
        if str(attr.value).startswith("attrs."):
            attr.value = None

    def on_class(self, *, cls, **_):
        """Add the constructor that attrs writes at run time."""
        is_attrs = any(each.callable_path.startswith("attrs.") for each in cls.decorators)
        if not is_attrs or "__init__" in cls.members or cls.name not in loginmod.__all__:
            return
        real = getattr(loginmod, cls.name)
        parameters = [
            _parameter(each, cls.all_members.get(name))
            for name, each in inspect.signature(real).parameters.items()
        ]
        cls.set_member(
            "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        )


def _parameter(real, attribute):
    is_plain = isinstance(real.default, str | int | float | tuple | None)
    default = repr(real.default) if is_plain else "..."
    return griffe.Parameter(
        real.name,
        annotation=getattr(attribute, "annotation", None),
        kind=griffe.ParameterKind[real.kind.name.lower()],
        default=None if real.default is real.empty else default,
    )
