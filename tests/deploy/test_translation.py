"""The NumPy translation, against JAX itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from hcjax.core.errors import InputError
from hcjax.deploy.translation import Translator


def gathers(x, y, i):
    return [
        x[i],
        x[:, i],
        x[i, i[::-1]],
        x.at[i * 2].get(mode="fill", fill_value=-7.0),
        x.at[i * 2].get(mode="clip"),
        jnp.take_along_axis(x, jnp.argsort(x, axis=1), axis=1),
        jax.vmap(lambda row, at: row[at])(x, i),
        jax.vmap(lambda at: lax.dynamic_slice(x, (at, at), (2, 3)))(i),
        x[i[0], 2],
    ]


def scatters(x, y, i):
    return [
        x.at[i * 2].add(x, mode="drop"),
        x.at[i * 2].add(x, mode="clip"),
        x.at[:, 1].set(x[:, 0]),
        x.at[i].max(x[::-1]),
        x.at[i].min(0.0),
        x.at[i, 0].multiply(2.0),
        jax.ops.segment_sum(x, i, 3),
        jax.vmap(lambda row, at: row.at[at].add(1.0))(x, i),
        lax.dynamic_update_slice(x, y[:2, :2], (i[0], i[1])),
    ]


def loops(x, y, i):
    def count_up(limit):
        return lax.while_loop(lambda s: s[0] < limit, lambda s: (s[0] + 1, s[1] * 1.5), (0, x[0]))

    def swap(state, row):
        return (state[1] + row, state[0]), state[0].sum()

    return [
        count_up(i[0])[1],
        jax.vmap(count_up)(i)[1],
        *jax.tree.leaves(lax.scan(swap, (x[0], x[1]), x, reverse=True)),
        lax.fori_loop(0, 3, lambda k, total: total + x[k], jnp.zeros(5)),
        # What a branch or an empty loop computes must not be reused after it.
        lax.cond(x[0, 0] > 0, lambda: jnp.exp(x), lambda: jnp.sin(x)) + jnp.exp(x) + jnp.sin(x),
        lax.switch(i[1], [jnp.cos, jnp.abs, jnp.zeros_like], x),
    ]


def orders(x, y, i):
    tied = jnp.round(x)
    return [
        *lax.top_k(tied, 3),
        *lax.top_k(i, 2),
        jnp.argsort(tied, axis=0),
        jnp.sort(x),
        tied.argmax(axis=1),
        tied.argmin(),
        jnp.cumsum(i),
        lax.cummax(x, 1, reverse=True),
    ]


def shapes(x, y, i):
    return [
        x @ y,
        jnp.einsum("ab,cb->ca", x, y.T),
        jnp.einsum("ab,ba,ac->ac", x, y[:, :1] * x.T, x),
        lax.pad(x, 9.0, [(1, -1, 1), (-2, 2, 0)]),
        jnp.tile(x, (2, 1)),
        *jnp.split(x, [1, 3], axis=1),
        *jnp.unstack(y, axis=1),
        jnp.stack([x, jnp.ones_like(x)], axis=1)[1:, :, ::2],
        jnp.concatenate([jnp.broadcast_to(x[0], (2, 5)), x]).sum(axis=0),
        jnp.broadcast_to(i[0], (3, 2)),
        jnp.eye(4)[i],
        lax.optimization_barrier((x, y))[1],
    ]


def arithmetic(x, y, i):
    wild = jnp.array([jnp.nan, jnp.inf, -jnp.inf, 1e20, -1.7]) * x[0] ** 2
    return [
        *(i // -2, i % 3, lax.div(i, -2), lax.rem(i, 3), jnp.clip(i, 0, 2), i**2, x ** i[:, None]),
        *(jax.nn.softmax(x), jax.nn.gelu(x, False), jax.nn.softplus(x), jax.nn.sigmoid(99 * x)),
        *(jax.nn.relu(x), jnp.arcsinh(x), lax.rsqrt(x**2), jnp.hypot(x, 2), x**-2, jnp.log(x)),
        *(wild.astype(jnp.int32), jnp.nan_to_num(wild), (x > 0).sum(), (~(x > 0) | (x > 1)).all(0)),
        lax.select_n(jnp.abs(i) % 3, i, 2 * i, 3 * i),
    ]


def draws(x, y, i):
    key = jax.random.fold_in(jax.random.wrap_key_data(i[:2].astype(jnp.uint32)), i[2])
    keys = jax.random.split(key, 3)
    return [
        jax.random.uniform(key, (2, 3)),
        jax.vmap(jax.random.normal)(keys),
        jax.random.bernoulli(keys[1], 0.5, (9,)),
        jax.random.randint(keys[2], (5,), 0, 7),
        jax.random.categorical(key, x),
        jax.vmap(lambda n: jax.random.exponential(jax.random.fold_in(key, n)))(jnp.arange(4)),
    ]


def translate(function, example):
    translator = Translator()
    translator.add("translated", function, example)
    namespace = {}
    exec(translator.source, namespace)
    return lambda arrays: namespace["translated"](arrays, translator.constants)


@pytest.mark.parametrize("family", [gathers, scatters, loops, orders, shapes, arithmetic, draws])
def test_numpy_gives_what_jax_gives(family):
    random = np.random.default_rng(0)
    samples = [
        {
            "x": random.normal(size=(4, 5)).astype(np.float32),
            "y": random.normal(size=(5, 3)).astype(np.float32),
            "i": random.integers(-3, 5, 4).astype(np.int32),
        }
        for _ in range(12)
    ]
    wanted = list(map(jax.jit(lambda arrays: family(**arrays)), samples))
    for index in range(len(wanted[0])):
        translated = translate(lambda arrays, index=index: family(**arrays)[index], samples[0])
        for sample, results in zip(samples, wanted, strict=True):
            before = {name: array.copy() for name, array in sample.items()}
            np.testing.assert_allclose(
                translated(sample), results[index], 1e-5, 1e-5, err_msg=str(index), strict=True
            )
            np.testing.assert_equal(sample, before)


def test_an_unknown_operation_is_named():
    with pytest.raises(InputError, match=r"'cholesky'.*, which has no NumPy translation"):
        translate(lambda arrays: jnp.linalg.cholesky(arrays["x"]), {"x": np.eye(2, dtype="f4")})


def test_an_unknown_parameter_is_named():
    def draw(arrays):
        return jax.random.uniform(jax.random.key(arrays["seed"], impl="rbg"))

    with pytest.raises(InputError, match="'random_seed' with impl=rbg, which has no NumPy"):
        translate(draw, {"seed": np.int32(3)})
