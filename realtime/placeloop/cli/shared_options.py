"""Groups of options that several commands take, each written once as a dataclass."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Annotated, Any, get_args

from typer import Option


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give each dataclass parameter to the user as one option for each of its fields."""
    own = dict(inspect.signature(command).parameters)
    groups: dict[str, Any] = {
        name: own.pop(name).annotation for name in list(own) if is_dataclass(own[name].annotation)
    }
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @wraps(command)
    def spread(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field: given.pop(field) for field in fields[name]})
        command(**given)

    shared = [_as_option(each) for group in fields.values() for each in group.values()]
    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own.values(), *shared)]
    spread.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    spread.__annotations__ = {each.name: each.annotation for each in parameters}
    return spread


def _as_option(field: inspect.Parameter) -> inspect.Parameter:
    """A field outside the CLI is annotated with its help alone."""
    kind, detail = get_args(field.annotation)
    option = Option(help=detail) if isinstance(detail, str) else detail
    return field.replace(annotation=Annotated[kind, option])
