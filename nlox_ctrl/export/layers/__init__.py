"""A step as a few wide layers, for a runtime whose time goes by the node.

| file | job |
|---|---|
| `forms.py` | a number as an affine form of atoms, and the bounds of each operation |
| `lowering.py` | each operation of the tape on such forms, and the rules that make ramps |
| `schedule.py` | which atoms share a layer, and the ONNX nodes of each layer |

All sums, scalings, slices and concatenations between two layers become one Gemm. Comparisons,
limits and absolute values all become one function, the ramp, which onnxruntime fuses with its Gemm.

Sums are rounded in another order, so two computed numbers that were equal may then differ. Only
whole numbers, zeros and `least` keep their ties. The export checks the result, and falls back on a
node for each operation.
"""
