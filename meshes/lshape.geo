// The unit square without its upper right quarter (Tayeh 2022, section 3.4.7).
// lshape.msh comes from: gmsh -2 meshes/lshape.geo
size = 0.1;

Point(1) = {0, 0, 0, size};
Point(2) = {1, 0, 0, size};
Point(3) = {1, 0.5, 0, size};
Point(4) = {0.5, 0.5, 0, 0.7 * size}; // The flow is singular at this corner.
Point(5) = {0.5, 1, 0, size};
Point(6) = {0, 1, 0, size};

For side In {1:6}
  Line(side) = {side, side % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Curve("inlet", 1) = {5};
Physical Curve("outlet", 2) = {2};
Physical Curve("walls", 3) = {1, 3, 4, 6};
Physical Surface("fluid", 4) = {1};
