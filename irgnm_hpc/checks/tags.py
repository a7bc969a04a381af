"""Whether a condition or an integral can use the tags that it names."""

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..errors import InputError
from ..forward.tags import mesh_tags
from ..internals import FACE_SETS_LABEL
from ..parallel import Array, reduced

_UNTAGGED = ("everywhere", "otherwise")


def known_tags(mesh: fd.MeshGeometry, kind: str) -> str:
    """A sentence that lists them."""
    tags = ", ".join(map(str, mesh_tags(mesh, kind)))
    return f"Its {kind} tags are {tags}." if tags else f"It has no {kind} tags."


def require_tags(mesh: fd.MeshGeometry, kind: str, wanted: Iterable[Any], who: str) -> None:
    known = mesh_tags(mesh, kind)
    for tag in wanted:
        if tag not in known:
            raise InputError(f"{who} names the {kind} tag {tag!r}, which the mesh lacks. {known_tags(mesh, kind)}")


def facet_kinds(mesh: fd.MeshGeometry, tag: int) -> set[str]:
    """Which of "exterior_facet" and "interior_facet" carry a tag."""
    first, last = mesh.topology_dm.getHeightStratum(1)
    points = _stratum(mesh, FACE_SETS_LABEL, tag)
    outer = np.isin(points[(points >= first) & (points < last)], _stratum(mesh, "exterior_facets", 1))
    counts = reduced(mesh.comm, np.array([np.sum(outer), np.sum(~outer)]))
    return {kind for kind, count in zip(("exterior_facet", "interior_facet"), counts, strict=True) if count}


def _stratum(mesh: fd.MeshGeometry, label: str, value: int) -> Array:
    plex = mesh.topology_dm
    return plex.getStratumIS(label, value).indices if plex.getStratumSize(label, value) else np.empty(0, int)


def check_measures(form: ufl.Form, mesh: fd.MeshGeometry, who: str) -> None:
    """Firedrake takes an integral over no facets for zero. A tag may stand under both ds and dS, to serve either."""
    used: dict[int, set[str]] = {}
    for integral in form.integrals():
        kind, named = integral.integral_type(), integral.subdomain_id()
        if kind not in ("cell", "exterior_facet", "interior_facet"):
            raise InputError(f"{who} has an integral of the type {kind}. Use dx, ds and dS.")
        tags = [tag for tag in (named if isinstance(named, tuple) else [named]) if tag not in _UNTAGGED]
        require_tags(mesh, "region" if kind == "cell" else "boundary", tags, who)
        for tag in tags if kind != "cell" else ():
            used.setdefault(int(tag), set()).add(kind)
    for tag, kinds in sorted(used.items()):
        if kinds & facet_kinds(mesh, tag):
            continue
        if "exterior_facet" in kinds:
            where, cure = f"ds({tag}), but that tag is inside the mesh", f"dS({tag}), with avg(v) for v"
        else:
            where, cure = f"dS({tag}), but that tag is on the outer boundary", f"ds({tag})"
        raise InputError(f"{who} integrates over {where}, so the term would vanish. Use {cure}.")
