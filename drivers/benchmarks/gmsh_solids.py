"""Mesh a solid with Gmsh. usage: PYTHON gmsh_solids.py block|drum FILE.msh      (peers.py installs PYTHON)"""

import sys

import gmsh

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
shapes = gmsh.model.occ
if sys.argv[1] == "block":  # with a bore near one end
    shapes.cut([(3, shapes.addBox(0, 0, 0, 1.4, 1, 0.8))], [(3, shapes.addCylinder(1.15, 0.5, 0, 0, 0, 0.8, 0.12))])
else:
    shapes.addCylinder(0.5, 0.5, 0, 0, 0, 1, 0.5)
shapes.synchronize()
for dimension in (2, 3):
    gmsh.model.addPhysicalGroup(dimension, [tag for _, tag in gmsh.model.getEntities(dimension)], 1)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.17)
gmsh.model.mesh.generate(3)
gmsh.write(sys.argv[2])
