"""Relations that a user writes down, such as "total = net + tax", "start <= end" or "country = lookup(city)"."""

from __future__ import annotations

import ast
import re
import warnings
from dataclasses import dataclass

from torchtt.tabular.columns import Unmodelled
from torchtt.tabular.relations.base import Relation, SearchRows, complete_rows
from torchtt.tabular.relations.dates import PARTS, DatePart, own_zone, parts_of
from torchtt.tabular.relations.formula_search import MOST_EXCEPTIONS, make_formula
from torchtt.tabular.relations.formulas import Formula, Monomial, Sum
from torchtt.tabular.relations.lookups import FunctionalDependency
from torchtt.tabular.relations.orders import Order, scale_of

_FORMS = (
    'write a sum such as "total = net + tax", a product such as "cost = price * count", an order such as '
    '"start <= end", "country = lookup(city)" or "m = month(day)", and put `backticks` around unusual names'
)


@dataclass
class _Terms:
    """An expression as constant + Σ number · column, or as constant · Π column ** number."""

    numbers: dict[int, float]
    constant: float


def parse_relation(text: str, rows: SearchRows) -> Relation:
    """The relation that a text declares, checked against the rows.

    Raises:
        ValueError: If the text cannot be read, names an unknown column, or is untrue of most rows.
    """
    try:
        relation = _Parser(text, rows).relation()
    except (SyntaxError, ZeroDivisionError):
        raise ValueError(f"cannot read the relation {text!r}; {_FORMS}") from None
    broken = relation.share_broken(rows.cells)
    if broken > 0.5:
        raise ValueError(f"the relation {text!r} is broken in {broken:.0%} of the rows; correct it or leave it out")
    if broken > MOST_EXCEPTIONS:
        warnings.warn(f"the relation {text!r} is broken in {broken:.0%} of the rows; samples follow it", stacklevel=2)
    return relation


class _Parser:
    """Reads the text as Python's syntax. Nothing in it is run."""

    def __init__(self, text: str, rows: SearchRows) -> None:
        self.text, self.rows = text, rows
        self.quoted = {f"_quoted_{number}": name for number, name in enumerate(re.findall("`([^`]*)`", text))}

    def relation(self) -> Relation:
        code = self.text.replace("≤", "<=").replace("≥", ">=")
        for alias, name in self.quoted.items():
            code = code.replace(f"`{name}`", alias, 1)
        match ast.parse(re.sub("(?<![<>=])=(?!=)", "==", code).strip(), mode="eval").body:
            case ast.Compare(left, [ast.Eq()], [ast.Call(ast.Name("lookup"), sources, [])]) if sources:
                return FunctionalDependency.fit(self.rows, self._members([*sources, left]), self.rows.cells)
            case ast.Compare(left, [ast.Eq()], [ast.Call(ast.Name(part), [source], [])]) if part in PARTS:
                return self._date_part(self._members([source, left]), part)
            case ast.Compare(left, [ast.Eq()], [right]):
                return self._formula(self._place(left), right)
            case ast.Compare(left, [ast.Lt() | ast.LtE() as sign], [right]):
                return self._order(self._members([left, right]), isinstance(sign, ast.Lt))
            case ast.Compare(left, [ast.Gt() | ast.GtE() as sign], [right]):
                return self._order(self._members([right, left]), isinstance(sign, ast.Gt))
        raise SyntaxError

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"cannot use the relation {self.text!r}: {reason}")

    def _place(self, node: ast.expr) -> int:
        if not isinstance(node, ast.Name | ast.Attribute):
            raise SyntaxError
        name = self.quoted.get(ast.unparse(node), ast.unparse(node))
        names = [str(column.name) for column in self.rows.columns]
        if name not in names:
            raise self._refusal(f"there is no column {name!r}; the columns are {names[:30]}")
        if isinstance(self.rows.columns[names.index(name)], Unmodelled):
            raise self._refusal(f"{name!r} is not modelled; give it another type in column_types")
        return names.index(name)

    def _members(self, nodes: list[ast.expr]) -> list[int]:
        return self._checked([self._place(node) for node in nodes])

    def _checked(self, members: list[int]) -> list[int]:
        if len(set(members)) < max(2, len(members)):
            raise self._refusal("it needs at least two columns, and each on one side only")
        if not len(complete_rows(self.rows.cells[:, members])):
            raise self._refusal("no row has all of its columns; leave it out")
        return members

    def _require_numbers(self, members: list[int]) -> None:
        for column in self.rows.of(members):
            if not column.numeric:
                raise self._refusal(f"{column.name!r} is {column.kind}, not a number or a date; use lookup(...)")

    def _order(self, members: list[int], strict: bool) -> Order:
        self._require_numbers(members)
        if len({scale_of(column) for column in self.rows.of(members)}) > 1:
            raise self._refusal("its columns are of kinds that cannot be compared; give them one type in column_types")
        return Order(members, self.rows.of(members), strict)

    def _date_part(self, members: list[int], part: str) -> DatePart:
        source = self.rows.columns[members[0]]
        ways = []
        if part in parts_of(source):
            ways = list(DatePart.fit(self.rows, members, part, own_zone(source), self.rows.cells))
        if not ways:
            raise self._refusal(f"{source.name!r} has no {part} that the other column could hold; use lookup(...)")
        return min(ways, key=lambda way: way.share_broken(self.rows.cells))

    def _formula(self, target: int, node: ast.expr) -> Formula:
        family: type[Formula]
        try:
            family, terms = Sum, self._sum(node)
        except SyntaxError:
            family, terms = Monomial, self._product(node)
        numbers = {place: number for place, number in terms.numbers.items() if number}
        members = self._checked([*numbers, target])
        self._require_numbers(members)
        formula = make_formula(family, self.rows, members, list(numbers.values()), terms.constant)
        strictly_broken = formula.share_broken(self.rows.cells)
        formula.loose = True
        formula.loose = formula.share_broken(self.rows.cells) < strictly_broken / 2
        return formula

    def _sum(self, node: ast.expr) -> _Terms:
        match node:
            case ast.BinOp(left, ast.Add() | ast.Sub() as operator, right):
                first, second = self._sum(left), self._sum(right)
                sign = 1 if isinstance(operator, ast.Add) else -1
                return _Terms(_combined(first, second, sign), first.constant + sign * second.constant)
            case ast.UnaryOp(ast.USub(), operand):
                return _scaled(self._sum(operand), -1)
            case ast.BinOp(left, ast.Mult(), right):
                factor, rest = sorted((self._sum(left), self._sum(right)), key=lambda terms: len(terms.numbers))
                return _scaled(rest, _constant(factor))
            case ast.BinOp(left, ast.Div(), right):
                return _scaled(self._sum(left), 1 / _constant(self._sum(right)))
            case ast.Constant(int(value) | float(value)):
                return _Terms({}, float(value))
        return _Terms({self._place(node): 1.0}, 0.0)

    def _product(self, node: ast.expr) -> _Terms:
        match node:
            case ast.BinOp(left, ast.Mult() | ast.Div() as operator, right):
                first, second = self._product(left), self._product(right)
                sign = 1 if isinstance(operator, ast.Mult) else -1
                return _Terms(_combined(first, second, sign), first.constant * second.constant**sign)
            case ast.BinOp(left, ast.Pow(), right):
                base, power = self._product(left), _constant(self._sum(right))
                return _Terms(_scaled(base, power).numbers, base.constant**power)
            case ast.UnaryOp(ast.USub(), operand):
                terms = self._product(operand)
                return _Terms(terms.numbers, -terms.constant)
            case ast.Constant(int(value) | float(value)):
                return _Terms({}, float(value))
        return _Terms({self._place(node): 1.0}, 1.0)


def _combined(first: _Terms, second: _Terms, sign: int) -> dict[int, float]:
    places = first.numbers | second.numbers
    return {place: first.numbers.get(place, 0) + sign * second.numbers.get(place, 0) for place in places}


def _scaled(terms: _Terms, factor: float) -> _Terms:
    return _Terms({place: factor * number for place, number in terms.numbers.items()}, factor * terms.constant)


def _constant(terms: _Terms) -> float:
    if terms.numbers:
        raise SyntaxError
    return terms.constant
