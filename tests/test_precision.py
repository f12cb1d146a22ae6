"""A GPU or TPU multiplies matrices in less than float32, unless each product says otherwise."""

import jax
from jax.extend.core.primitives import dot_general_p

import jaxthermo as jt


def test_every_matrix_product_of_a_jump_fit_asks_for_full_precision(monkeypatch):
    asked, bind = [], dot_general_p.bind

    def watched(*operands, **settings):
        asked.append(settings["precision"])
        return bind(*operands, **settings)

    monkeypatch.setattr(dot_general_p, "bind", watched)
    system = jt.systems.JumpSystem([[0, 3, 1], [1, 0, 3], [3, 1, 0]])
    states = system.sample(8, 2000, 0.05)
    fit = jt.jump.fit(states, 0.05, model=jt.models.MLP((3,), max_epochs=1), stationary=True)
    fit.path_entropy(states)
    assert set(asked) == {(jax.lax.Precision.HIGHEST,) * 2}
