// The channel and cylinder of the DFG benchmarks (Schaefer and Turek 1996), with curved cells.
// cylinder.msh comes from: gmsh -2 meshes/cylinder.geo
near = 0.0135;
far = 0.06;

Point(1) = {0, 0, 0};
Point(2) = {2.2, 0, 0};
Point(3) = {2.2, 0.41, 0};
Point(4) = {0, 0.41, 0};
For side In {1:4}
  Line(side) = {side, side % 4 + 1};
EndFor

// The front and back of the cylinder, where the pressure is measured, are vertices.
Point(5) = {0.25, 0.2, 0};
Point(6) = {0.2, 0.25, 0};
Point(7) = {0.15, 0.2, 0};
Point(8) = {0.2, 0.15, 0};
Point(9) = {0.2, 0.2, 0};
For arc In {1:4}
  Circle(4 + arc) = {4 + arc, 9, 5 + arc % 4};
EndFor

Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

// Cells grow away from the cylinder, and more slowly along its wake.
Field[1] = MathEval;
Field[1].F = Sprintf("%g + 0.25 * (sqrt((x - 0.2)^2 + (y - 0.2)^2) - 0.05)", near);
Field[2] = MathEval;
Field[2].F = Sprintf("%g + 0.03 * abs(x - 0.25) + 0.3 * max(0.25 - x, 0) + 0.5 * (y - 0.2)^2", 1.6 * near);
Field[3] = Min;
Field[3].FieldsList = {1, 2};
Background Field = 3;
Mesh.MeshSizeMax = far;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.Smoothing = 10;
Mesh.ElementOrder = 2;

Physical Curve("inlet", 1) = {4};
Physical Curve("outlet", 2) = {2};
Physical Curve("walls", 3) = {1, 3};
Physical Curve("cylinder", 4) = {5:8};
Physical Surface("fluid", 5) = {1};
