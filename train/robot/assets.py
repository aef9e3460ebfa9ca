"""Find the meshes and textures that a robot file names, and do without those that are missing."""

import os
from pathlib import Path, PurePosixPath

import mujoco

from train.errors import TrainError

NAMES_SHOWN = 3  # in a note about many files


def resolve_assets(spec: mujoco.MjSpec, folders: list[Path]) -> list[str]:
    """Point `spec` at the files that are found from `folders`, and remove the others from it.

    Returns notes on what was removed.
    """
    spec.strippath = False
    missing = []
    for mesh in list(spec.meshes):
        written = mesh.file
        if not written:
            continue
        found = _find(written, mesh.compiler.meshdir, folders)
        if found and _mesh_loads(mesh, found):
            mesh.file = str(found)
            continue
        name = mesh.name or PurePosixPath(written).stem
        cause = "cannot be read by MuJoCo" if found else "is missing"
        for geom in [geom for geom in spec.geoms if geom.meshname == name]:
            if moves(geom.parent) and gives_inertia(geom):
                raise TrainError(
                    f"the inertia of '{geom.parent.name}' comes from the mesh '{written}', which "
                    f"{cause}. Supply it as a binary STL or an OBJ, or give the link an <inertial>"
                )
            _delete_geom(spec, geom)
        spec.delete(mesh)
        missing.append(written)

    for field in list(spec.hfields):
        found = _find(field.file, spec.meshdir, folders)
        if found:
            field.file = str(found)
        elif field.file:
            missing.append(field.file)
            for geom in [geom for geom in spec.geoms if geom.hfieldname == field.name]:
                _delete_geom(spec, geom)
            spec.delete(field)

    for skin in list(spec.skins):  # decoration, with files of its own
        spec.delete(skin)
    missing += _resolve_textures(spec, folders)
    if not missing:
        return []
    names = list(dict.fromkeys(missing))
    more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
    return [
        "meshes or textures that are missing or unreadable are left out, which does not change "
        f"the dynamics: {', '.join(names[:NAMES_SHOWN])}{more}"
    ]


def moves(body: mujoco.MjsBody) -> bool:
    """Whether a joint lies between the body and the world."""
    while body.name != "world":
        if body.joints:
            return True
        body = body.parent
    return False


def gives_inertia(geom: mujoco.MjsGeom) -> bool:
    """Whether MuJoCo counts this geom in its body's inertia."""
    compiler = geom.parent.compiler
    source = mujoco.mjtInertiaFromGeom
    if compiler.inertiafromgeom == source.mjINERTIAFROMGEOM_FALSE:
        return False
    if compiler.inertiafromgeom == source.mjINERTIAFROMGEOM_AUTO and geom.parent.explicitinertial:
        return False
    first_group, last_group = compiler.inertiagrouprange
    has_mass = geom.mass > 0 or (geom.mass != 0 and geom.density > 0)  # NaN if it is not given
    return bool(has_mass and first_group <= geom.group <= last_group)


def _resolve_textures(spec: mujoco.MjSpec, folders: list[Path]) -> list[str]:
    """Returns the files that are missing or unreadable. Their textures become plain white."""
    missing = []
    for texture in spec.textures:
        written = [texture.file, *texture.cubefiles]
        found = [_find(name, spec.texturedir, folders) for name in written]
        found = [path if path and _texture_loads(texture, path) else None for path in found]
        lost = [name for name, path in zip(written, found, strict=True) if name and not path]
        paths = [str(path) if path and not lost else "" for path in found]
        if lost:
            texture.name = texture.name or PurePosixPath(lost[0]).stem
            texture.builtin = mujoco.mjtBuiltin.mjBUILTIN_FLAT
            texture.rgb1 = texture.rgb2 = [1, 1, 1]
            texture.width = texture.height = 1
            texture.content_type = ""
        texture.file = paths[0]
        texture.cubefiles = paths[1:]
        missing += lost
    return missing


def _find(written: str, subfolder: str, folders: list[Path]) -> Path | None:
    """The file that a path or a `package://` address means, if it is there."""
    scheme, _, rest = written.replace("\\", "/").rpartition("://")
    path = PurePosixPath(rest)
    if not path.name:
        return None
    candidates = [folder / subfolder / path for folder in folders]
    if scheme in ("package", "model"):
        # The package is a folder above the file, under any name, or a neighbour of one.
        for above in [folders[0], *folders[0].parents]:
            candidates += [above / path, above.joinpath(*path.parts[1:])]
    candidates += [folder / subfolder / path.name for folder in folders if subfolder]
    return next((candidate for candidate in candidates if os.path.isfile(candidate)), None)


def _mesh_loads(mesh: mujoco.MjsMesh, path: Path) -> bool:
    """Whether MuJoCo reads the mesh. It does not read COLLADA, for one."""
    trial = mujoco.MjSpec()
    trial.add_mesh(
        name="mesh",
        file=str(path),
        content_type=mesh.content_type,
        scale=mesh.scale,
        inertia=mesh.inertia,
    )
    trial.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_MESH, meshname="mesh")
    return _compiles(trial)


def _texture_loads(texture: mujoco.MjsTexture, path: Path) -> bool:
    trial = mujoco.MjSpec()
    flat = mujoco.mjtTexture.mjTEXTURE_2D
    trial.add_texture(name="texture", type=flat, file=str(path), content_type=texture.content_type)
    return _compiles(trial)


def _compiles(spec: mujoco.MjSpec) -> bool:
    try:
        spec.compile()
    except ValueError:
        return False
    return True


def _delete_geom(spec: mujoco.MjSpec, geom: mujoco.MjsGeom) -> None:
    for pair in list(spec.pairs):
        if geom.name in (pair.geomname1, pair.geomname2):
            spec.delete(pair)
    for sensor in list(spec.sensors):
        if geom.name and geom.name in (sensor.objname, sensor.refname):
            spec.delete(sensor)
    spec.delete(geom)
