"""Stands in for a model from Simulink or Modelica. `pythonfmu build -f two_tanks.py` makes its FMU.

A pump fills the upper tank, which drains into the lower. The FMU lets neither level be set.
"""

from math import sqrt

from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real


class TwoTanks(Fmi2Slave):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.pump, self.valve, self.upper, self.lower = 0.0, 0.2, 1.0, 1.0
        self.register_variable(Real("pump", causality=Fmi2Causality.input))
        self.register_variable(
            Real("valve", causality=Fmi2Causality.parameter, variability=Fmi2Variability.tunable)
        )
        self.register_variable(Real("upper", causality=Fmi2Causality.local))
        self.register_variable(Real("lower", causality=Fmi2Causality.output))

    def rates(self, upper, lower):
        between = self.valve * sqrt(max(upper, 0))
        return self.pump - between, between - 0.15 * sqrt(max(lower, 0))

    def do_step(self, time, step):
        # The midpoint method, in four parts.
        for h in [step / 4] * 4:
            a, b = self.rates(self.upper, self.lower)
            a, b = self.rates(self.upper + h / 2 * a, self.lower + h / 2 * b)
            self.upper, self.lower = self.upper + h * a, self.lower + h * b
        return True
