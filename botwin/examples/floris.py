"""A `Farm` computed by FLORIS, which also gives the yaw angles that steer its wakes best."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from botwin.errors import SettingError, require
from botwin.examples.farm import Farm
from botwin.problem.ranges import Array


@dataclass(frozen=True, eq=False)
class FlorisFarm(Farm):
    """FLORIS with Jensen's wakes and Jiménez's deflection, set up as a `Farm` is.

    The inflow has no shear, and rotors are averaged over their discs.

    Examples:
        >>> from botwin.examples import farm
        >>> pair = FlorisFarm(farm.grid(1, 2).positions, 82.0)
        >>> upwind, downwind = pair.power(8.0, 270.0, 0.05)[0]
        >>> round(float(downwind / upwind), 1)
        0.4
    """

    def power(self, speed: Any, direction: Any, decay: Any, yaw: Any = 0.0) -> Array:
        """Return ``n x turbines`` powers, with each turbine ``yaw`` degrees off the wind."""
        speed, direction, decay = np.broadcast_arrays(*np.atleast_1d(speed, direction, decay))
        powers = np.empty((len(speed), len(self.positions)))
        yaw = np.broadcast_to(yaw, powers.shape).astype(float)
        for value in np.unique(decay):  # FLORIS has one decay for all the weather of a run
            model = self._model(speed[rows := decay == value], direction[rows], value)
            model.set(yaw_angles=yaw[rows])
            model.run()
            powers[rows] = model.get_turbine_powers() / 1000
        return powers

    def best_yaw(self, speed: float, direction: float, decay: float, limit: float = 30.0) -> Array:
        """Return the yaw angles, from 0 to ``limit`` degrees, that give the farm the most power."""
        model = self._model(np.array([speed]), np.array([direction]), decay)
        optimisers = _require("floris.optimization.yaw_optimization.yaw_optimizer_sr")
        optimiser = optimisers.YawOptimizationSR(model, 0.0, limit, Ny_passes=[7, 6])
        return np.array(optimiser.optimize(print_progress=False)["yaw_angles_opt"][0])

    def _model(self, speed: Array, direction: Array, decay: float) -> Any:
        if np.any(np.asarray(self.factors) != 1):
            raise SettingError("FlorisFarm has a uniform inflow, and takes no factors.")
        model = _require("floris").FlorisModel
        settings, (east, north) = model.get_defaults(), zip(*self.positions.values(), strict=True)
        table = {
            "wind_speed": self.curve.speeds.tolist(),
            "power": self.curve.powers.tolist(),
            "thrust_coefficient": self.curve.thrusts.tolist(),
            "ref_air_density": settings["flow_field"]["air_density"],
            "ref_tilt": 0.0,
            "cosine_loss_exponent_yaw": 1.88,
            "cosine_loss_exponent_tilt": 1.88,
        }
        turbine = {
            "turbine_type": "botwin",
            "hub_height": self.diameter,
            "rotor_diameter": self.diameter,
            "TSR": 8.0,
            "power_thrust_table": table,
        }
        settings["solver"] = {"type": "turbine_cubature_grid", "turbine_grid_points": 10}
        settings["farm"] = {"layout_x": east, "layout_y": north, "turbine_type": [turbine]}
        settings["flow_field"] |= {
            "wind_shear": 0.0,
            "wind_speeds": speed.astype(float),
            "wind_directions": direction.astype(float),
            "turbulence_intensities": np.full(len(speed), 0.06),
        }
        wake = settings["wake"]
        wake |= {name: False for name in wake if name.startswith("enable_")}
        wake["model_strings"] |= {"velocity_model": "jensen", "deflection_model": "jimenez"}
        wake["wake_velocity_parameters"]["jensen"]["we"] = float(decay)
        wake["wake_deflection_parameters"]["jimenez"]["kd"] = float(decay)
        return model(settings)


def _require(module: str) -> Any:
    return require(module, extra="floris", purpose="FlorisFarm")
