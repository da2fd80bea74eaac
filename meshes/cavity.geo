// The unit square in quadrilaterals that shrink towards the walls.
Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {1, 1, 0};
Point(4) = {0, 1, 0};
For side In {1:4}
  Line(side) = {side, side % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Transfinite Curve {1:4} = 17 Using Bump 0.25;
Transfinite Surface {1};
Recombine Surface {1};

Physical Curve("lid", 1) = {3};
Physical Curve("walls", 2) = {1, 2, 4};
Physical Surface("fluid", 3) = {1};
