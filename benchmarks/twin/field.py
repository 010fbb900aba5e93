"""The simulators of a fading battery and a solar array, for `records`."""

import numpy as np

CHARGE = np.linspace(0, 1.85, 186)


def volts(q, capacity, resistance):
    s = q / capacity
    curve = -0.477 * s + 0.220 * np.expm1(-7.61 * s) - 0.556 * np.exp(13.85 * (s - 1))
    return np.maximum(2, 4.1 - resistance + curve)


def discharge(capacity, resistance):
    return volts(CHARGE, capacity, resistance)


def solar_power(day, hour, clearness, temp, size, clock):
    """The sun's position, Haurwitz's clear sky, Erbs's split, an isotropic sky and PVWatts."""
    year, (latitude, tilt, facing) = (
        2 * np.pi * (day - 81) / 365,
        np.radians([39.74, 45, 158 - 180]),
    )
    minutes = 9.87 * np.sin(2 * year) - 7.53 * np.cos(year) - 1.5 * np.sin(year) - 0.7
    angle = np.radians(15 * (hour + 0.5 - clock + minutes / 60 - 12))
    declination = np.radians(23.45) * np.sin(year)
    across_, along = np.cos(declination) * np.cos(angle), np.sin(declination)
    up = np.maximum(np.sin(latitude) * along + np.cos(latitude) * across_, 0.05)
    south, west = (
        np.sin(latitude) * across_ - np.cos(latitude) * along,
        np.cos(declination) * np.sin(angle),
    )
    facing_sun = up * np.cos(tilt) + np.sin(tilt) * (south * np.cos(facing) + west * np.sin(facing))
    ground = clearness * 1.098 * up * np.exp(-0.057 / up)
    k = np.minimum(ground / (1.367 * up), 0.8)
    diffuse = ground * np.where(
        k < 0.22, 1 - 0.09 * k, np.polyval([12.336, -16.638, 4.388, -0.1604, 0.9511], k)
    )
    plane = (ground - diffuse) / up * np.maximum(facing_sun, 0) + diffuse * (1 + np.cos(tilt)) / 2
    plane += 0.2 * ground * (1 - np.cos(tilt)) / 2
    return size * plane * (1 - 0.004 * (temp + 28 * plane - 25))
