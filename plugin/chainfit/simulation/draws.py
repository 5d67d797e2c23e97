"""Turns a template into a document by drawing a value wherever it has one of these:

{uniform: [50Mbps, 200Mbps], step: 10}    whole steps if both ends are whole, or `step` is given
{exponential: 15}                         by its mean
{chance: 0.8}                             true or false
{oneOf: [a, b]}                           or {oneOf: hosts}, for the name of any host
{repeat: 3, of: {name: "f{i}"}}           a list
{sample: 3, of: [a, b, c, d]}             a list, in the order given
"""

import re
from collections.abc import Callable, Sequence
from random import Random
from typing import Any

from chainfit.model.document import Location

MAX_LENGTH = 1000


class BadDraw(Exception):
    def __init__(self, location: Location, message: str) -> None:
        super().__init__(message)
        self.location = location


class Drawer:
    def __init__(self, chance: Random, hosts: Sequence[str] = ()) -> None:
        self._chance = chance
        self._hosts = hosts
        self._budget = 0
        self._kinds: dict[str, tuple[Callable[[dict[str, Any], Location, int], Any], set[str]]] = {
            "uniform": (self._uniform, {"step"}),
            "exponential": (self._exponential, set()),
            "chance": (self._flip, set()),
            "oneOf": (self._one_of, set()),
            "repeat": (self._repeat, {"of"}),
            "sample": (self._sample, {"of"}),
        }

    def draw(self, template: Any, at: Location) -> Any:
        self._budget = 100 * MAX_LENGTH
        return self._value(template, at, 0)

    def _value(self, template: Any, at: Location, i: int) -> Any:
        self._budget -= 1
        if self._budget < 0:
            raise BadDraw(at, "repeats within repeats make this far too large")
        if isinstance(template, list):
            return [self._value(item, (*at, n), i) for n, item in enumerate(template)]
        if not isinstance(template, dict):
            return template.replace("{i}", str(i)) if "{i}" in str(template) else template
        for kind in template.keys() & self._kinds.keys():
            draw, others = self._kinds[kind]
            if unknown := template.keys() - others - {kind}:
                raise BadDraw(
                    (*at, min(unknown)), f"does not belong in a draw of {kind}; remove it"
                )
            return draw(template, (*at, kind), i)
        return {key: self._value(item, (*at, key), i) for key, item in template.items()}

    def _uniform(self, template: dict[str, Any], at: Location, _: int) -> str:
        ends = template["uniform"]
        if not isinstance(ends, list) or len(ends) != 2:
            raise BadDraw(at, "needs two ends, as in [50Mbps, 200Mbps]")
        low, unit = _number(ends[0], at)
        high, other_unit = _number(ends[1], at)
        step, step_unit = _number(template.get("step", 0), at)
        if unit != other_unit or step_unit not in ("", unit) or low > high:
            raise BadDraw(at, "write the lower end first, and all in one unit")
        step = step or float("." not in f"{ends[0]}{ends[1]}")
        if not step:
            return f"{self._chance.uniform(low, high):.6f}{unit}"
        return f"{low + step * self._chance.randint(0, int((high - low) / step + 1e-9)):.15g}{unit}"

    def _exponential(self, template: dict[str, Any], at: Location, _: int) -> str:
        mean, unit = _number(template["exponential"], at)
        return f"{mean * self._chance.expovariate(1):.6f}{unit}"

    def _flip(self, template: dict[str, Any], at: Location, _: int) -> bool:
        probability, unit = _number(template["chance"], at)
        if unit or probability > 1:
            raise BadDraw(at, "write a share from 0 to 1")
        return self._chance.random() < probability

    def _one_of(self, template: dict[str, Any], at: Location, i: int) -> Any:
        options = template["oneOf"]
        if options == "hosts" and self._hosts:
            return self._chance.choice(self._hosts)
        if not isinstance(options, list) or not options:
            raise BadDraw(at, "needs a list to choose from")
        chosen = self._chance.randrange(len(options))
        return self._value(options[chosen], (*at, chosen), i)

    def _length(self, template: dict[str, Any], at: Location, most: int) -> int:
        length, unit = _number(self._value(template[str(at[-1])], at, 0), at)
        if unit or length % 1 or length > most or "of" not in template:
            raise BadDraw(at, f"needs a whole number up to {most}, and `of` beside it")
        return int(length)

    def _repeat(self, template: dict[str, Any], at: Location, _: int) -> list[Any]:
        length = self._length(template, at, MAX_LENGTH)
        return [self._value(template["of"], (*at[:-1], "of"), i) for i in range(length)]

    def _sample(self, template: dict[str, Any], at: Location, i: int) -> list[Any]:
        options = template["of"] if isinstance(template.get("of"), list) else []
        chosen = self._chance.sample(range(len(options)), self._length(template, at, len(options)))
        drawn = [self._value(options[n], (*at[:-1], "of", n), i) for n in sorted(chosen)]
        # A function's rules about functions that were not drawn fall away with them.
        absent = [
            o.get("name") for n, o in enumerate(options) if n not in chosen and isinstance(o, dict)
        ]
        for entry in drawn:
            for rule in ("after", "parallelWith"):
                if isinstance(entry, dict) and isinstance(entry.get(rule), list):
                    entry[rule] = [name for name in entry[rule] if name not in absent]
        return drawn


def in_template(template: Any, location: Location) -> Location:
    """The way through a template to what became this place of a drawn document."""
    if isinstance(template, dict) and location:
        if "repeat" in template and isinstance(location[0], int):
            return ("of", *in_template(template.get("of"), location[1:]))
        if "sample" in template or "oneOf" in template:
            return (
                "of" if "sample" in template else "oneOf",
                *(s for s in location if isinstance(s, str)),
            )
        return (location[0], *in_template(template.get(str(location[0])), location[1:]))
    if (
        isinstance(template, list)
        and location
        and isinstance(i := location[0], int)
        and i < len(template)
    ):
        return (i, *in_template(template[i], location[1:]))
    return location


def _number(value: Any, at: Location) -> tuple[float, str]:
    match = re.fullmatch(r"(\d{1,15}\.?\d{0,15}) ?([^\d.]{0,12})", str(value))
    if match is None:
        raise BadDraw(
            at, f"{str(value)[:40]!r} is not an amount of zero or more; write it like 2.5"
        )
    return float(match[1]), match[2]
