"""Reads Abaqus and CalculiX input files.

meshio keeps only the last list of nodes, and knows no instances, no surfaces and few types of
element, so it misreads what Abaqus/CAE writes.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from fe_resum.errors import MeshError
from fe_resum.io.mesh_files.abaqus_keywords import Keyword, element_type, keywords
from fe_resum.io.mesh_files.arrays import Block, Elements, distinct_elements, sides
from fe_resum.io.mesh_files.named_sets import NamedSets
from fe_resum.io.mesh_files.node_order import ordered

# DOLFINx's number of the facet that Abaqus calls S1, S2 and so on.
_FACES = {
    "interval": [0, 1],
    "triangle": [2, 0, 1],
    "quadrilateral": [0, 2, 3, 1],
    "tetrahedron": [3, 2, 0, 1],
    "hexahedron": [0, 5, 1, 3, 4, 2],
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_GMSH_ENTITY = re.compile(r"(Line|Surface|Volume)\d+")


@dataclass
class _Set:
    """Members of a set or surface, as (scope, labels, face)."""

    name: str
    hidden: bool
    members: list[tuple["_Scope", np.ndarray, str]] = field(default_factory=list)


class _Scope:
    """An instance, or the model around the instances. Each has its own labels and set names."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.sets: dict[tuple[str, str], _Set] = {}
        self.nodes: dict[int, list[float]] = {}
        self.elements: dict[tuple[str, int], list[np.ndarray]] = {}
        self.origin, self.axes = np.zeros(3), np.eye(3)  # for the nodes that come next
        self.placement: list[list[str]] = []
        self.blocks: list[tuple[np.ndarray, Block]] = []
        self._labels, self._first = np.empty(0, dtype=np.int64), 0

    def set(self, kind: str, name: str, hidden: bool = False) -> _Set:
        """The set of this name, which is made if it is new."""
        return self.sets.setdefault((kind, name.upper()), _Set(name, hidden))

    def place(self, first: int) -> np.ndarray:
        """Returns the points in the assembly, and makes blocks that number them from `first`."""
        self._labels, self._first = np.array(sorted(self.nodes), dtype=np.int64), first
        points = np.array([self.nodes[label] for label in self._labels.tolist()]).reshape(-1, 3)
        for row in self.placement:  # a shift, and then a turn in degrees about a line
            values = np.array([_number(item) for item in row])
            if len(values) <= 3:
                points = points + np.pad(values, (0, 3 - len(values)))
            elif values[6]:
                start, axis = values[:3], values[3:6] - values[:3]
                turn = Rotation.from_rotvec(values[6] * axis / np.linalg.norm(axis), degrees=True)
                points = start + turn.apply(points - start)
        for (shape, width), tables in self.elements.items():
            table = np.vstack(tables)
            if len(lost := np.setdiff1d(table[:, 1:], self._labels)):
                raise MeshError(f"an element refers to node {lost[0]}, which the file lacks")
            nodes = np.searchsorted(self._labels, table[:, 1:])
            if (shape, width) == ("interval", 3):
                nodes = _ends_first(nodes, points)
            block = ordered(shape, nodes, points)
            self.blocks.append((table[:, 0], block._replace(nodes=first + block.nodes)))
        return points

    def node_numbers(self, labels: np.ndarray) -> np.ndarray:
        """The numbers in the whole mesh of those labels that are nodes."""
        return self._first + np.flatnonzero(np.isin(self._labels, labels))

    def elements_in(self, labels: np.ndarray) -> Iterator[Block]:
        """Those labels that are elements."""
        for known, block in self.blocks:
            if (chosen := np.isin(known, labels)).any():
                yield block._replace(nodes=block.nodes[chosen])


def read_abaqus(path: Path) -> Elements:
    """All instances in their places, with the sets and surfaces as groups."""
    model, parts = _Model(), {}
    remaining = iter(keywords(path))
    for keyword in remaining:
        if keyword.name == "PART":
            parts[keyword.option("NAME").upper()] = _body(keyword, remaining)
        elif keyword.name == "INSTANCE":
            if (part := keyword.option("PART")).upper() not in parts:
                raise MeshError(f"{keyword.place} places the part {part}, which the file lacks")
            model.add_instance(keyword, parts[part.upper()] + _body(keyword, remaining))
        else:
            model.apply(keyword, model.outer)
    if not model.instances and not model.outer.elements:  # parts, exported without an assembly
        for name, body in parts.items():
            model.add_instance(Keyword("INSTANCE", {"NAME": name}, path.name), body)
    return model.elements()


class _Model:
    """Carries out the keywords that define the mesh."""

    def __init__(self) -> None:
        self.outer = _Scope("")
        self.instances: dict[str, _Scope] = {}

    def add_instance(self, keyword: Keyword, body: list[Keyword]) -> None:
        """Adds a copy of a part."""
        scope = _Scope(keyword.option("NAME"))
        scope.placement, self.instances[scope.name.upper()] = keyword.rows(), scope
        for inner in body:
            self.apply(inner, scope)

    def apply(self, keyword: Keyword, scope: _Scope) -> None:
        """Adds what a keyword defines to a scope."""
        polar = keyword.name == "NODE" and keyword.options.get("SYSTEM", "R").upper() != "R"
        if polar or (keyword.name in _GENERATORS and keyword.lines):
            raise MeshError(
                f"*{keyword.name} in {keyword.place} generates or transforms the mesh. Import the "
                "file in Abaqus/CAE and write it again, which lists every node and element"
            )
        if keyword.name == "TIE":
            raise MeshError(
                f"*TIE in {keyword.place} joins parts that share no nodes. Merge them into one "
                "part, and mesh that"
            )
        try:
            if keyword.name == "NODE":
                _add_nodes(keyword, scope)
            elif keyword.name == "SYSTEM":
                scope.origin, scope.axes = _system(keyword)
            elif keyword.name == "ELEMENT":
                _add_elements(keyword, scope)
            elif keyword.name in ("NSET", "ELSET"):
                self._add_set(keyword, scope)
            elif keyword.name == "SURFACE":
                self._add_surface(keyword, scope)
        except (ValueError, IndexError) as error:
            raise MeshError(f"*{keyword.name} in {keyword.place} has bad data ({error})") from error

    def elements(self) -> Elements:
        """The mesh that the keywords have defined."""
        scopes, points = [*self.instances.values(), self.outer], np.empty((0, 3))
        for scope in scopes:
            points = np.vstack([points, scope.place(len(points))])
        if not len(points):
            raise MeshError("it has no *NODE keyword with data, so it is not an Abaqus mesh")
        sets = NamedSets()
        for name, kind, found in self._named_sets(scopes):
            for scope, labels, face in found.members:
                if kind == "NSET" or face == "NODE":
                    sets.add_nodes(name, scope.node_numbers(labels))
                    continue
                for block in scope.elements_in(labels):
                    sets.add_elements(name, block if kind == "ELSET" else _face(block, face, scope))
        blocks = [block for scope in scopes for _, block in scope.blocks]
        return sets.as_groups(points, blocks)

    def _named_sets(self, scopes: list[_Scope]) -> Iterator[tuple[str, str, _Set]]:
        """A part's set has its own name, and "instance.name" too if that tells more."""
        shown = [
            (s, key, found) for s in scopes for key, found in s.sets.items() if not found.hidden
        ]
        # Gmsh adds a set for each entity, which would hide the groups that it is part of.
        if own := [entry for entry in shown if not _GMSH_ENTITY.fullmatch(entry[2].name)]:
            grouped = {b.dimension for e in own for b in _blocks(e[2]) if e[1][0] == "ELSET"}
            shown = [
                entry
                for entry in shown
                if not _GMSH_ENTITY.fullmatch(entry[2].name)
                or not any(block.dimension in grouped for block in _blocks(entry[2]))
            ]
        spellings: dict[str, str] = {}
        outer_names = {capitals for _, capitals in self.outer.sets}
        for scope, (kind, capitals), found in shown:
            name = spellings.setdefault(capitals, found.name)
            is_shadowed = scope is not self.outer and capitals in outer_names
            if not is_shadowed:
                yield name, kind, found
            if is_shadowed or (scope is not self.outer and len(self.instances) > 1):
                yield f"{scope.name}.{name}", kind, found

    def _add_set(self, keyword: Keyword, scope: _Scope) -> None:
        kind, options = keyword.name, keyword.options
        if keyword.option(kind) == "gmsh:bounding_entities":  # from meshio; these are no elements
            return
        members = scope.set(kind, keyword.option(kind), "INTERNAL" in options).members
        if "INSTANCE" in options:
            if options["INSTANCE"].upper() not in self.instances:
                raise ValueError(f"there is no instance {options['INSTANCE']}")
            scope = self.instances[options["INSTANCE"].upper()]
        if "GENERATE" in options:
            for start, stop, *step in (map(int, row) for row in keyword.rows()):
                members.append((scope, np.arange(start, stop + 1, *step), ""))
        elif kind == "NSET" and "ELSET" in options:
            for owner, labels, _ in self._members("ELSET", [options["ELSET"]], scope):
                tables = [table for tables in owner.elements.values() for table in tables]
                members += [(owner, t[np.isin(t[:, 0], labels), 1:].ravel(), "") for t in tables]
        else:
            members += self._members(kind, [item for row in keyword.rows() for item in row], scope)

    def _add_surface(self, keyword: Keyword, scope: _Scope) -> None:
        kind = keyword.options.get("TYPE", "ELEMENT").upper()
        if kind not in ("ELEMENT", "NODE"):  # An analytical surface is no part of the mesh.
            return
        members = scope.set(
            "SURFACE", keyword.option("NAME"), "INTERNAL" in keyword.options
        ).members
        if "COMBINE" in keyword.options or "CROP" in keyword.options:
            if keyword.options.get("COMBINE", "").upper() != "UNION":
                raise ValueError("of combined surfaces, only a union can be read")
            members += self._members("SURFACE", [n for row in keyword.rows() for n in row], scope)
            return
        by_face: dict[str, list[str]] = {}
        for item, *rest in keyword.rows():
            face = "NODE" if kind == "NODE" else "".join(rest[:1]).upper()
            by_face.setdefault(face, []).append(item)
        for face, items in by_face.items():
            found = self._members("NSET" if kind == "NODE" else "ELSET", items, scope)
            members += [(owner, labels, face) for owner, labels, _ in found]

    def _members(
        self, kind: str, items: list[str], scope: _Scope
    ) -> list[tuple[_Scope, np.ndarray, str]]:
        """What some labels and names of sets stand for. Each may start with an instance's name."""
        members, labels = [], dict[_Scope, list[int]]()
        for item in filter(None, items):
            owner, (prefix, _, rest) = scope, item.replace('"', "").upper().partition(".")
            if rest and prefix in self.instances:
                owner, item = self.instances[prefix], rest
            if item.isdigit():
                labels.setdefault(owner, []).append(int(item))
            elif (kind, item.upper()) in owner.sets:
                members += owner.sets[kind, item.upper()].members
            else:
                raise ValueError(f"there is no set {item}")
        return members + [(owner, np.array(held), "") for owner, held in labels.items()]


def _body(start: Keyword, remaining: Iterator[Keyword]) -> list[Keyword]:
    body: list[Keyword] = []
    for keyword in remaining:
        if keyword.name == f"END{start.name}":
            return body
        body.append(keyword)
    raise MeshError(f"*{start.name} in {start.place} has no end, so the file is truncated")


def _number(item: str) -> float:
    return float(item.lower().replace("d", "e") or 0)  # Fortran writes 1.5D-3.


def _system(keyword: Keyword) -> tuple[np.ndarray, np.ndarray]:
    """The origin and the axes, from the origin, a point on the x axis and one in the x-y plane."""
    values = [_number(item) for row in keyword.rows() for item in row] or [0.0] * 3
    origin, *others = np.reshape(values, (-1, 3))
    if not others:
        return origin, np.eye(3)
    x = others[0] - origin
    z = np.cross(x, others[1] - origin) if len(others) > 1 else np.array([0.0, 0.0, 1.0])
    y = np.cross(z, x)
    axes = np.array([np.cross(y, z), y, z])
    return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _add_nodes(keyword: Keyword, scope: _Scope) -> None:
    nodes = {int(row[0]): [*map(_number, row[1:4]), 0, 0, 0][:3] for row in keyword.rows()}
    points = scope.origin + np.reshape([*nodes.values()], (-1, 3)) @ scope.axes
    scope.nodes.update(zip(nodes, points.tolist(), strict=True))
    if "NSET" in keyword.options:
        scope.set("NSET", keyword.option("NSET")).members.append((scope, np.array([*nodes]), ""))


def _add_elements(keyword: Keyword, scope: _Scope) -> None:
    labels = np.empty(0, dtype=np.int64)
    if (kind := element_type(keyword.option("TYPE"))) and (rows := keyword.rows()):
        shape, width = kind
        if shape == "interval":  # A beam may have one more node, which only orients it.
            rows = [row[: width + 1] for row in rows]
        numbers = np.array([item for row in rows for item in row], dtype=np.int64)
        if len(numbers) % (width + 1):
            raise ValueError(f"an element does not have {width} nodes; is the file truncated?")
        table = numbers.reshape(-1, width + 1)
        scope.elements.setdefault(kind, []).append(table)
        labels = table[:, 0]
    if "ELSET" in keyword.options:
        scope.set("ELSET", keyword.option("ELSET")).members.append((scope, labels, ""))


def _ends_first(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Abaqus lists the middle of a line second, but some converters list it last."""
    lengths = [np.linalg.norm(points[nodes[:, k]] - points[nodes[:, 0]], axis=1) for k in (1, 2)]
    return nodes[:, [0, 2, 1]] if lengths[0].sum() < lengths[1].sum() else nodes


def _blocks(found: _Set) -> list[Block]:
    return [block for scope, labels, _ in found.members for block in scope.elements_in(labels)]


def _face(block: Block, face: str, scope: _Scope) -> Block:
    """One face of each element; without a name, those that are free."""
    if face in ("SPOS", "SNEG"):
        return block
    facets, faces = sides(block), _FACES[block.shape]
    if not face:
        around = np.vstack([sides(b).nodes for _, b in scope.blocks if b.shape == block.shape])
        _, places = distinct_elements(np.vstack([around, facets.nodes]))
        is_free = np.bincount(places[: len(around)])[places[len(around) :]] == 1
        return facets._replace(nodes=facets.nodes[is_free])
    match = re.fullmatch(r"(?:S|E|END)([1-6])", face)
    if not match or int(match[1]) > len(faces):
        raise MeshError(f"a surface names the face {face}, which a {block.shape} lacks")
    return facets._replace(nodes=facets.nodes[faces[int(match[1]) - 1] :: len(faces)])
