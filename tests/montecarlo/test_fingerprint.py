"""Each design is given as source code, so that the same text can be run twice to give distinct objects."""

import sys
import types

import jax
import pytest

from jaxnet.montecarlo.design import Design
from jaxnet.numerics.tracing import current_settings
from tests.helpers import random_network

PRELUDE = """
import dataclasses, functools, threading
import equinox as eqx, jax, jax.numpy as jnp, numpy as np, pandas as pd
from tests.helpers import random_network
u = lambda key: jax.random.uniform(key)
"""

EITHER_WAY = {
    "constant": "f = lambda key: {'x': u(key) + VALUE}",
    "rare event": "f = lambda key: {'x': u(key) < VALUE * 1e-12}",
    "shape": "f = lambda key: {'x': jax.random.uniform(key, (VALUE,)).sum()}",
    "output name": "f = lambda key: {'xVALUE': u(key)}",
    "global": "N = VALUE\nf = lambda key: {'x': u(key) + N}",
    "default": "f = lambda key, n=VALUE: {'x': u(key) + n}",
    "closure": "f = (lambda n: lambda key: {'x': u(key) + n})(VALUE)",
    "one cell of a large array": "a = np.zeros(5000); a[2500] = VALUE\nf = lambda key: {'x': u(key) * a}",
    "helper": "g = lambda x: x ** VALUE\nf = lambda key: {'x': g(u(key))}",
    "array in a jitted helper": "a = jnp.full(3, VALUE); g = jax.jit(lambda x: x * a)\nf = lambda k: {'x': g(u(k))}",
    "loop body": "f = lambda key: {'x': jax.lax.fori_loop(0, 3, lambda i, x: x * VALUE, u(key))}",
    "partial": "f = functools.partial(lambda key, n: {'x': u(key) + n}, n=VALUE)",
    "keyword": "f = lambda key: {'x': dict(a1=u(key)).get('a1', 0) * dict(aVALUE=1).get('a1', 0)}",
    "key": "other = jax.random.key(VALUE)\nf = lambda key: {'x': u(key) + u(other)}",
    "custom derivative": "f = lambda key: {'x': jax.nn.relu(jax.scipy.special.log_ndtr(u(key)) + VALUE)}",
    "host function": """
def f(key):
    return {'x': jax.pure_callback(lambda x: x + VALUE, jnp.zeros(()), u(key), vmap_method='sequential')}""",
    "run-time check": "f = lambda key: {'x': eqx.error_if(u(key), u(key) > VALUE, 'no')}",
    "module": """
class M(eqx.Module):
    a: np.ndarray
    def __call__(self, key): return {'x': u(key) + self.a}
f = M(np.array(VALUE))""",
    "method of an object": """
class C:
    def __init__(self): self.lock = threading.Lock(); self.me = self
    @property
    def n(self): return VALUE
    def draw(self, key): return {'x': u(key) + self.n}
f = C().draw""",
}
UNTRACED = {
    "frame": "t = pd.DataFrame({'a': ['u', 'vVALUE'], 'b': pd.Categorical([1, 2])})\nf = lambda key: t",
    "network": "net = random_network(directed=True, seed=VALUE)\nf = lambda key: net",
    "set": "s = {'a', 'b', 'cVALUE'}\nf = lambda key: s",
    "recursion": "def f(key): return f(key) + VALUE",
    "nested function": "N = VALUE\nf = lambda key: [N for _ in range(3)]",
    "sparse matrix": "m = random_network(directed=True, seed=VALUE).sparse_adjacency()\nf = lambda key: m",
}


def digest(replicate, vectorize):
    return Design(replicate, jax.random.key(0), current_settings(), vectorize).digest()


def digest_of_source(source, vectorize):
    namespace = {"__name__": "__main__"}
    exec(PRELUDE + source, namespace)
    return digest(namespace["f"], vectorize)


@pytest.mark.parametrize(
    ("name", "vectorize"),
    [*((name, True) for name in EITHER_WAY), *((name, False) for name in EITHER_WAY | UNTRACED)],
)
def test_a_digest_follows_the_design_and_nothing_else(name, vectorize, monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", types.ModuleType("__main__"))  # as in a notebook
    source = (EITHER_WAY | UNTRACED)[name]
    first = digest_of_source(source.replace("VALUE", "1"), vectorize)
    assert digest_of_source("# moved down\n\n" + source.replace("VALUE", "1"), vectorize) == first
    assert digest_of_source(source.replace("VALUE", "2"), vectorize) != first


def test_renaming_a_traced_replicate_keeps_its_digest():
    one = digest_of_source("@jax.jit\ndef g(k): return {'x': u(k)}\nf = g", True)
    assert digest_of_source("@jax.jit\ndef f(key): return {'x': u(key)}", True) == one


def test_a_value_in_the_users_own_module_counts():
    settings = types.ModuleType("settings")
    digests = []
    for settings.size, settings.unused in [(1, 1), (1, 2), (2, 2)]:
        digests.append(digest(lambda key: settings.size, False))
    assert digests[0] == digests[1] != digests[2]


def test_what_a_network_has_cached_does_not_count():
    net = random_network(directed=False)
    before = digest(lambda key: net, False)
    assert net.n_pairs > net.n_links
    assert digest(lambda key: net, False) == before
