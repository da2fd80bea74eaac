"""Script that has Gmsh load a .msh or .geo file and saves the elements as arrays.

Gmsh keeps global state, replaces signal handlers and can crash or exit on bad input, so it gets
a process of its own. This file imports nothing from the package, which would start MPI.
"""

import sys

import gmsh
import numpy as np


def _load(path: str, refine: int, size_factor: float, legacy: bool) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if legacy:
        # Format 2 tags each element, but Gmsh would spread a tag over its whole entity.
        gmsh.option.setNumber("Mesh.SwitchElementTags", 1)
    gmsh.logger.start()
    gmsh.merge(path)
    for message in gmsh.logger.get():
        if "Unable to open file" in message:  # Only a warning to Gmsh.
            raise ValueError(message.removeprefix("Warning: "))
    mesh = gmsh.model.mesh
    has_geometry = path.lower().endswith(".geo")
    if has_geometry and (size_factor != 1 or not len(mesh.getElementTypes())):
        size_factor *= gmsh.option.getNumber("Mesh.MeshSizeFactor")
        gmsh.option.setNumber("Mesh.MeshSizeFactor", size_factor)
        mesh.clear()
        mesh.generate(3)
    if refine:
        order = max((mesh.getElementProperties(k)[2] for k in mesh.getElementTypes()), default=1)
        if order > 1 and not has_geometry:
            raise ValueError("refining would flatten its curved cells; refine its .geo instead")
        for _ in range(refine):
            mesh.refine()
        if order > 1:
            mesh.setOrder(order)


def _arrays(legacy: bool) -> dict[str, np.ndarray]:
    model = gmsh.model
    numbers, points, _ = model.mesh.getNodes()
    by_number = np.argsort(numbers)
    arrays = {"points": points.reshape(-1, 3)[by_number], "dimension": model.getDimension()}
    numbers = numbers[by_number]
    blocks: list[str] = []
    names = set()
    for dimension, entity in model.getEntities():
        tags = [entity] if legacy else model.getPhysicalGroupsForEntity(dimension, entity)
        # The sign of a tag only records an orientation, and 0 stands for no group.
        tags = sorted({abs(int(tag)) for tag in tags} - {0})
        names |= {(model.getPhysicalName(dimension, tag), dimension, tag) for tag in tags}
        for kind, _, nodes in zip(*model.mesh.getElements(dimension, entity), strict=True):
            title, _, _, width, _, _ = model.mesh.getElementProperties(kind)
            arrays[f"nodes{len(blocks)}"] = np.searchsorted(numbers, nodes).reshape(-1, width)
            arrays[f"tags{len(blocks)}"] = np.array(tags, dtype=np.int64)
            blocks.append(title.split()[0].lower())
    named = sorted(group for group in names if group[0])
    arrays["names"] = np.array([group[0] for group in named], dtype=str)
    arrays["groups"] = np.array([group[1:] for group in named], dtype=np.int64)
    arrays["shapes"] = np.array(blocks, dtype=str)
    return arrays


if __name__ == "__main__":
    source, target, refinements, factor, version = sys.argv[1:]
    try:
        _load(source, int(refinements), float(factor), version == "2")
        np.savez(target, allow_pickle=False, **_arrays(version == "2"))
    except Exception as error:
        sys.exit(str(error) or "Gmsh cannot parse it")
