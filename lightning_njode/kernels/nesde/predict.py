"""Moving the moments through time and into another regime, each with its gradient.

`p` points to a regime's parameters, and `g` to their gradients.
"""

import math

from lightning_njode.kernels.compiler import compiled, inlined
from lightning_njode.kernels.nesde.algebra import add, dot, product, put, transpose, transposed_product
from lightning_njode.kernels.nesde.layout import Layout, Scratch
from lightning_njode.kernels.simd import (
    DOUBLE_LANES,
    Doubles,
    load_doubles,
    store,
    swapped,
    total,
    zero_doubles,
)


@inlined
def _prepare(lay: Layout, p: Doubles, step: Doubles, start: Doubles, dt: float, control: Doubles) -> None:
    """Holding exp(A dt) - I keeps the digits of slow modes."""
    own, other, rates = step, step + lay.width, p + lay.at.rates
    for k in range(lay.pairs):
        grown, angle = math.expm1(rates[k] * dt), p[lay.at.frequencies + k] * dt / 2
        sine, cosine = math.sin(angle), math.cos(angle)
        own[2 * k] = own[2 * k + 1] = grown - 2 * sine * sine * (1 + grown)
        other[2 * k] = 2 * sine * cosine * (1 + grown)
        other[2 * k + 1] = -other[2 * k]
    for i in range(2 * lay.pairs, lay.size):
        own[i] = math.expm1(rates[i - lay.pairs] * dt)
    pushed = step + 2 * lay.width
    put(pushed, 1.0, start + lay.mean, lay.width)
    for c in range(lay.controls):
        add(pushed, control[c], p + (lay.at.push + c * lay.width), lay.width)


@inlined
def _strength(lay: Layout, p: Doubles, mean: Doubles) -> float:
    """The factor on the diffusion, which grows with the drug levels."""
    strength = p[lay.at.least_diffusion]
    for d in range(lay.channels):
        if p[lay.at.relative_diffusion + d]:
            level = dot(p + (lay.at.readout + d * lay.width), mean, lay.width)
            strength += p[lay.at.relative_diffusion + d] * level * level
    return strength


@compiled
def predict(lay: Layout, p: Doubles, start: Doubles, end: Doubles, dt: float, control: Doubles) -> None:
    """With F = exp(A dt) and X = P + strength G, the covariance P gains F X F^T - X. The step is left after `end`."""
    width, step, source = lay.width, end + lay.moments, p + lay.at.source
    own, other = step, step + width
    _prepare(lay, p, step, start, dt, control)
    for j in range(0, width, DOUBLE_LANES):
        x = load_doubles(step + (2 * width + j))
        moved = load_doubles(own + j) * x + load_doubles(other + j) * swapped(x)
        store(end + (lay.mean + j), load_doubles(start + (lay.mean + j)) + moved)
    strength = _strength(lay, p, end + lay.mean)
    for i in range(0, lay.size, 2):
        m0, m1, n = own[i], own[i + 1], other[i]
        for j in range(0, width, DOUBLE_LANES):
            top, bottom = i * width + j, i * width + width + j
            p0, p1 = load_doubles(start + top), load_doubles(start + bottom)
            x0, x1 = p0 + strength * load_doubles(source + top), p1 + strength * load_doubles(source + bottom)
            y0, y1 = m0 * x0 + n * x1, m1 * x1 - n * x0
            x0, x1, along, across = x0 + y0, x1 + y1, load_doubles(own + j), load_doubles(other + j)
            store(end + top, p0 + (y0 + x0 * along + swapped(x0) * across))
            store(end + bottom, p1 + (y1 + x1 * along + swapped(x1) * across))


@compiled
def predict_back(
    lay: Layout,
    p: Doubles,
    g: Doubles,
    s: Scratch,
    start: Doubles,
    end: Doubles,
    error: Doubles,
    branch: float,
) -> None:
    """Carry the gradient `error` of `end` into `s.error`. The two are one block, unless `branch` is 1."""
    width, step, source = lay.width, end + lay.moments, p + lay.at.source
    own, other = step, step + width
    strength, strength_error, source_error = (
        _strength(lay, p, end + lay.mean),
        zero_doubles(),
        g + lay.at.source,
    )
    for j in range(0, width, DOUBLE_LANES):
        along, across = load_doubles(own + j), load_doubles(other + j)
        along_error, across_error = zero_doubles(), zero_doubles()
        for i in range(0, lay.size, 2):
            m0, m1, n, top, bottom = own[i], own[i + 1], other[i], i * width + j, i * width + width + j
            g0, g1 = load_doubles(source + top), load_doubles(source + bottom)
            x0, x1 = load_doubles(start + top) + strength * g0, load_doubles(start + bottom) + strength * g1
            x0, x1 = x0 + m0 * x0 + n * x1, x1 + m1 * x1 - n * x0
            e0, e1 = load_doubles(error + top), load_doubles(error + bottom)
            along_error = along_error + (e0 * x0 + e1 * x1)
            across_error = across_error + (e0 * swapped(x0) + e1 * swapped(x1))
            y0, y1 = m0 * e0 - n * e1, m1 * e1 + n * e0
            x0, x1 = e0 + y0, e1 + y1
            y0, y1 = y0 + x0 * along - swapped(x0) * across, y1 + x1 * along - swapped(x1) * across
            strength_error = strength_error + (y0 * g0 + y1 * g1)
            store(source_error + top, load_doubles(source_error + top) + strength * y0)
            store(source_error + bottom, load_doubles(source_error + bottom) + strength * y1)
            store(s.error + top, load_doubles(s.error + top) + y0 + branch * e0)
            store(s.error + bottom, load_doubles(s.error + bottom) + y1 + branch * e1)
        store(s.step_error + j, 2.0 * along_error)
        store(s.step_error + (width + j), 2.0 * across_error)

    through = total(strength_error)
    g[lay.at.least_diffusion] += through
    for d in range(lay.channels):
        if p[lay.at.relative_diffusion + d]:
            row = lay.at.readout + d * width
            level = dot(p + row, end + lay.mean, width)
            g[lay.at.relative_diffusion + d] += through * level * level
            level_error = 2 * through * level * p[lay.at.relative_diffusion + d]
            add(error + lay.mean, level_error, p + row, width)
            add(g + row, level_error, end + lay.mean, width)

    for j in range(0, width, DOUBLE_LANES):
        e, x, at = (
            load_doubles(error + (lay.mean + j)),
            load_doubles(step + (2 * width + j)),
            s.step_error + j,
        )
        store(at, load_doubles(at) + e * x)
        store(at + width, load_doubles(at + width) + e * swapped(x))
        pushed = load_doubles(own + j) * e - load_doubles(other + j) * swapped(e)
        store(at + 2 * width, pushed)
        store(s.error + (lay.mean + j), load_doubles(s.error + (lay.mean + j)) + pushed + branch * e)


@compiled
def step_back(lay: Layout, g: Doubles, s: Scratch, step: Doubles, dt: float, control: Doubles) -> None:
    """Carry `s.step_error` to the parameters."""
    own, other, own_error, other_error = step, step + lay.width, s.step_error, s.step_error + lay.width
    for k in range(lay.pairs):
        real, imaginary = 1 + own[2 * k], other[2 * k]
        along, across = own_error[2 * k] + own_error[2 * k + 1], other_error[2 * k] - other_error[2 * k + 1]
        g[lay.at.rates + k] += dt * (along * real + across * imaginary)
        g[lay.at.frequencies + k] += dt * (across * real - along * imaginary)
    for i in range(2 * lay.pairs, lay.size):
        g[lay.at.rates + i - lay.pairs] += dt * own_error[i] * (1 + own[i])
    for c in range(lay.controls):
        add(g + (lay.at.push + c * lay.width), control[c], s.step_error + 2 * lay.width, lay.width)


@compiled
def enter(lay: Layout, p: Doubles, s: Scratch, old: Doubles) -> None:
    """`s.entered` becomes the moments `old` in this regime's coordinates: T z + shift, and T P T^T."""
    size, width, change = lay.size, lay.width, p + lay.at.change
    put(s.first, 1.0, s.zeros, lay.mean)
    transpose(s.first, change, size, width)
    product(s.second, s.zeros, old, s.first, size, size, width)
    product(s.entered, s.zeros, change, s.second, size, size, width)
    for i in range(size):
        s.entered[lay.mean + i] = p[lay.at.shift + i] + dot(change + i * width, old + lay.mean, width)


@compiled
def enter_back(lay: Layout, p: Doubles, g: Doubles, s: Scratch, old: Doubles) -> None:
    size, width, change, change_error = lay.size, lay.width, p + lay.at.change, g + lay.at.change
    product(s.first, s.zeros, s.error, change, size, size, width)
    transposed_product(s.error, s.zeros, change, s.first, size, size, width)
    put(s.first, 2.0, s.first, size * width)
    product(change_error, change_error, s.first, old, size, size, width)
    put(s.second, 1.0, s.error + lay.mean, width)
    add(g + lay.at.shift, 1.0, s.second, width)
    transposed_product(change_error, change_error, s.second, old + lay.mean, size, 1, width)
    product(s.error + lay.mean, s.zeros, s.second, change, 1, size, width)
