"""What a step in log states must do where a state, a time or an input is exactly 0.

| File | Job |
| --- | --- |
| `traced` | The rates of one step, and the powers that they take of states and of the time. |
| `absent` | The error of states that stay at 0, whose derivatives still move. |
| `pools` | States that a power below 1 empties in a finite time. |
| `origins` | Times at which a power of the time is singular. |
| `inputs` | The states that a differentiated input of 0 could feed. |

A model whose rates take no power compiles nothing of `pools` or `origins`.
"""
