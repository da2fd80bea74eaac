"""Script that has Gmsh load a .msh or .geo file and saves the elements as arrays.

Gmsh keeps global state, replaces signal handlers and can crash or exit on bad input, so it gets
a process of its own. This file imports nothing from the package, which would start MPI.
"""

import math
import re
import sys

import gmsh
import numpy as np

# Gmsh's name for the share of a group that lies in some partitions, in format 2.
_SHARE = re.compile(r"_part\{([\d,]+)\}_physical\{(-?\d+)\}_dim\{\d\}")
_TINY_FACTOR = 0.01  # Below this, a trial at factor 1 costs nothing beside the mesh itself.


def _load(path: str, legacy: bool) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if legacy:
        # Format 2 tags each element, but Gmsh would spread a tag over its whole entity.
        gmsh.option.setNumber("Mesh.SwitchElementTags", 1)
        gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)  # That would renumber them.
    gmsh.logger.start()
    gmsh.merge(path)
    for message in gmsh.logger.get():
        if "Unable to open file" in message:  # Only a warning to Gmsh.
            raise ValueError(message.removeprefix("Warning: "))


def _size() -> tuple[int, int]:
    """The cells' dimension and their number."""
    for dimension in (3, 2, 1):
        if count := sum(len(numbers) for numbers in gmsh.model.mesh.getElements(dimension)[1]):
            return dimension, count
    return 1, 1


def _generate(size_factor: float, most_cells: int) -> None:
    mesh = gmsh.model.mesh
    if size_factor < _TINY_FACTOR:
        mesh.generate(3)
        dimension, count = _size()
        if size_factor < (least := (count / most_cells) ** (1 / dimension)):
            raise ValueError(
                f"size_factor={size_factor:g} would give more than the {most_cells:.2g} cells that "
                f"fit in memory. The limit for this geometry is about size_factor={least:.1g}"
            )
    size_factor *= gmsh.option.getNumber("Mesh.MeshSizeFactor")
    gmsh.option.setNumber("Mesh.MeshSizeFactor", size_factor)
    mesh.clear()
    mesh.generate(3)


def _refine(times: int, has_geometry: bool, most_cells: int) -> int:
    """Returns how often it refined: not at all if that is too often, which the caller reports."""
    mesh = gmsh.model.mesh
    dimension, count = _size()
    if times == 0 or dimension * times > math.log2(most_cells / count):
        return 0
    order = max((mesh.getElementProperties(k)[2] for k in mesh.getElementTypes()), default=1)
    if order > 1 and not has_geometry:
        raise ValueError("refining would flatten its curved cells; refine its .geo instead")
    if gmsh.model.getNumberOfPartitions():
        return 0  # The caller's refinement needs no consistent entities.
    for _ in range(times):
        mesh.refine()
    if order > 1:
        mesh.setOrder(order)
    return times


def _groups(dimension: int, entity: int, legacy: bool) -> list[int]:
    model = gmsh.model
    if not legacy:
        # A cut between partitions may inherit the groups of what it cuts.
        is_cut = model.getParent(dimension, entity)[0] > dimension
        tags = [] if is_cut else model.getPhysicalGroupsForEntity(dimension, entity)
    elif share := _SHARE.fullmatch(model.getPhysicalName(dimension, entity)):
        tags = [] if "," in share[1] else [share[2]]
    else:
        tags = [entity]
    # The sign of a tag only records an orientation, and 0 stands for no group.
    return sorted({abs(int(tag)) for tag in tags} - {0})


def _check_whole() -> None:
    model = gmsh.model
    dimension, _ = _size()
    pieces = [e for e in model.getEntities(dimension) if model.getType(*e).startswith("Partition")]
    if pieces and not all(len(model.mesh.getElementTypes(*piece)) for piece in pieces):
        raise ValueError(
            f"it holds only some of its {model.getNumberOfPartitions()} partitions. Save them in "
            "one file (Mesh.PartitionSplitMeshFiles = 0)"
        )


def _arrays(legacy: bool) -> dict[str, np.ndarray]:
    model = gmsh.model
    numbers, points, _ = model.mesh.getNodes()
    by_number = np.argsort(numbers)
    arrays = {"points": points.reshape(-1, 3)[by_number], "dimension": model.getDimension()}
    numbers = numbers[by_number]
    blocks: list[str] = []
    names = set()
    for dimension, entity in model.getEntities():
        tags = _groups(dimension, entity, legacy)
        names |= {(model.getPhysicalName(dimension, tag), dimension, tag) for tag in tags}
        for kind, _, nodes in zip(*model.mesh.getElements(dimension, entity), strict=True):
            title, _, order, width, reference, _ = model.mesh.getElementProperties(kind)
            arrays[f"nodes{len(blocks)}"] = np.searchsorted(numbers, nodes).reshape(-1, width)
            arrays[f"tags{len(blocks)}"] = np.array(tags, dtype=np.int64)
            arrays[f"order{len(blocks)}"], arrays[f"reference{len(blocks)}"] = order, reference
            blocks.append(title.split()[0].lower())
    named = sorted(group for group in names if group[0])
    arrays["names"] = np.array([group[0] for group in named], dtype=str)
    arrays["groups"] = np.array([group[1:] for group in named], dtype=np.int64)
    arrays["shapes"] = np.array(blocks, dtype=str)
    return arrays


if __name__ == "__main__":
    source, target, times, factor, version, most = sys.argv[1:]
    try:
        _load(source, version == "2")
        _check_whole()
        if version == "geo" and (float(factor) != 1 or not len(gmsh.model.mesh.getElementTypes())):
            _generate(float(factor), int(most))
        made = _refine(int(times), version == "geo", int(most))
        np.savez(target, allow_pickle=False, refinements=made, **_arrays(version == "2"))
    except UnicodeDecodeError as error:
        sys.exit(f"{error.object!r} in it is not UTF-8 text. Save it in that encoding")
    except Exception as error:
        sys.exit(str(error) or "Gmsh cannot parse it")
