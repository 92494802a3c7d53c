"""Fill the HTML templates. Every value is escaped."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from bayescal_ns.results.remarks import remarks, shared
from bayescal_ns.results.text import fit_title, printable


def _number(value: float | None, form: str) -> str:
    """Format a number with a real minus sign in front; an exponent keeps its hyphen."""
    if value is None:
        return "none"
    return format(value, form).replace("-", "−", 1) if value < 0 else format(value, form)


def render(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("bayescal_ns.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "printable": printable, "fit_title": fit_title}
    environment.filters |= {"remarks": remarks, "shared": shared}
    return environment.get_template(template).render(**values)
