"""The `NMF` estimator, a replacement for `sklearn.decomposition.NMF`."""

import copy
import re
from functools import partial
from typing import Any, Self, cast

import numpy as np
from scipy.sparse import issparse
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, check_non_negative

from chitorch import api, losses
from chitorch.api import stores
from chitorch.api.factors import Layout
from chitorch.api.labels import Labelled
from chitorch.checks import nonnegative_number, one_of, whole_number
from chitorch.data.base import is_tall
from chitorch.data.sources import ComputedRows, Source
from chitorch.estimators import conventions, stream, validation
from chitorch.estimators.blocks import as_block, float_type, row_blocks
from chitorch.estimators.coefficients import coefficients, distance
from chitorch.estimators.neighbours import dense
from chitorch.estimators.nndsvd import nndsvd
from chitorch.options import Device, Discard, LossName, Seed
from chitorch.result import Axis, Matrix, Result

_INITS = ("random", "nndsvd", "nndsvda", "nndsvdar", "custom")
_LOSSES: dict[LossName, tuple[str, int]] = {
    "squared": ("frobenius", 2),
    "kl": ("kullback-leibler", 1),
    "itakura-saito": ("itakura-saito", 0),
}
_READ_AS_THEY_ARE = [np.float64, np.float32, *np.typecodes["AllInteger"]]
_MANY_ROWS = 2**14  # from which an SVD of X could take longer than the whole search
_SHORT_SEARCH = {"n_init": 2, "max_iter": 20}  # the most for a stream's first batch


class NMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, conventions.Estimator):
    """Nonnegative matrix factorization, X ≈ W H, as the best of `n_init` starts.

    X is `[n_samples, n_features]`, dense or sparse. W is `[n_samples, n_components]`, and H is
    `[n_components, n_features]`. It takes the arguments of scikit-learn's `NMF`, and minimises the
    same objective over W, H ≥ 0:

        D(X, W H) + alpha_W · n_features · P(W) + alpha_H · n_samples · P(H)
        P(A) = l1_ratio · ‖A‖₁ + ½ (1 − l1_ratio) · ‖A‖²

    D is the β-divergence that `beta_loss` names, by default ½ ‖X − W H‖².

    Args:
        n_components: the rank. `"auto"` is that of a custom start, or else, like `None`, the
            number of features.
        init: the first start: `"random"`, `"nndsvd"`, `"nndsvda"`, `"nndsvdar"`, or `"custom"`
            for the W and H given to `fit`. `None` is `"nndsvda"` where the rank allows it,
            but `"random"` for a tall X of 16 384 rows or more, and for `partial_fit`.
        solver: `"cd"` or `"mu"`. Both get chitorch's own solver.
        beta_loss: `"frobenius"` (or 2), `"kullback-leibler"` (1) or `"itakura-saito"` (0).
        tol: a start has converged when the objective's relative change is below `tol`². It is
            squared because scikit-learn's `tol` bounds the gradient.
        max_iter: the most iterations for one start.
        random_state: an int or a generator.
        alpha_W: the weight of the penalty on W, which is multiplied by the number of features.
        alpha_H: the same for H, with the number of samples. If only one of the two is zero, the
            objective has no minimum, so that factor is held to components of unit length.
        l1_ratio: the share of l1 in the penalties.
        verbose: show a progress bar.
        shuffle: accepted, and without effect.
        n_init: the number of starts.
        discard: as for `chitorch.nmf`.
        device: as for `chitorch.nmf`.
        pickle_result: if false, a pickle or a deep copy leaves out `result_`, which holds the
            factors of every start. All methods work without it.

    Attributes:
        components_: H, `[n_components, n_features]`.
        n_components_: the rank.
        reconstruction_err_: the root of twice the β-divergence: ‖X − W H‖ for `"frobenius"`.
            After `partial_fit` it is that of the latest batch.
        n_iter_: the iterations of the best start.
        n_steps_: the number of calls of `partial_fit` since the last `fit`.
        result_: the whole `Result` of `fit`. `partial_fit` removes it, since it changes the model.

    See also:
        `chitorch.nmf`, which also takes missing entries, weights and known components. Its H is
        the transpose of `components_`.

    References:
        Cichocki and Phan (2009), for the updates under least squares. Févotte and Idier (2011),
        for the β-divergences. Boutsidis and Gallopoulos (2008), for the NNDSVD starts. Mairal
        et al. (2010), and Lefèvre, Bach and Févotte (2011), for `partial_fit`.

    Examples:
        >>> from chitorch.estimators import NMF
        >>> NMF(2, random_state=0).fit_transform([[1, 0, 1], [0, 1, 1], [1, 1, 2]]).shape
        (3, 2)
    """

    _features: Axis | None = None
    _component_names: Axis | None = None
    _past: stream.Past

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        init: str | None = None,
        solver: str = "cd",
        beta_loss: str | float = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 1000,
        random_state: Seed = None,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        verbose: int = 0,
        shuffle: bool = False,
        n_init: int = 10,
        discard: Discard = "trend",
        device: Device = None,
        pickle_result: bool = True,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.solver = solver
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.verbose = verbose
        self.shuffle = shuffle
        self.n_init = n_init
        self.discard = discard
        self.device = device
        self.pickle_result = pickle_result

    def fit(self, X: object, y: object = None, **params: object) -> Self:
        """Learn the components of X, `[n_samples, n_features]`, and return the estimator.

        `y` is ignored, and `params` are those of `fit_transform`.
        """
        self.fit_transform(X, **params)
        return self

    def fit_transform(self, X: Any, y: object = None, W: Any = None, H: Any = None) -> Any:
        """Learn the components of X, and return W, `[n_samples, n_components]`.

        `W` and `H` are the first start for `init="custom"`, and `y` is ignored.
        """
        X, axes = self._first_data(X)
        if W is not None and H is not None:
            W, H = self._custom_start(W, H, Layout(X.shape, axes))
        rank, options = self._rank(X, H), self._options(X.shape)
        options["init"] = self._first_start(X, rank, W, H, options["random_state"])
        self.result_ = self._search(X, rank, options)
        W, H = self.result_.factors
        self.components_ = np.ascontiguousarray(H.T)
        self.n_components_ = self._n_features_out = rank
        self.n_iter_ = self.result_.runs[self.result_.best_index].n_iter
        W, loss = self._coefficients(X, W), losses.named(self._loss())
        self.reconstruction_err_ = distance(X, W, self.components_, loss)
        self._remember(W, loss)
        return W

    def partial_fit(self, X: object, y: object = None) -> Self:
        """Update the components with one batch of rows, and return the estimator.

        The first batch gets a short search, unless `fit` came before. After that, H is fitted to
        running means in which the earlier rows fade. Batches may have any size, and a batch that
        fits badly may take over the component that the earlier ones need least. `y` is ignored.
        """
        model = self if hasattr(self, "components_") else self._begun(X)
        X = model._new_data(X)
        loss, H = losses.named(self._loss()), model.components_
        if self.n_components not in ("auto", None, len(H)) or loss.name != model._past.loss:
            name, _ = _LOSSES[cast(LossName, model._past.loss)]
            raise ValueError(
                f"n_components and beta_loss must stay {len(H)} and {name!r} for partial_fit: "
                "call fit to begin anew"
            )
        objective = stream.Objective(loss, *self._penalties((1, X.shape[1])))
        step = stream.learn(as_block(X), H.astype(float), model._past, objective)
        self.__dict__.update(model.__dict__)
        self.__dict__.pop("result_", None)
        self.components_, self._past = np.ascontiguousarray(step.H, H.dtype), step.past
        self.reconstruction_err_ = float(np.sqrt(max(2 * step.misfit / loss.curvature, 0)))
        self.n_steps_ += 1
        return self

    def transform(self, X: object) -> Any:
        """Return the best W for X with the learnt components, `[n_samples, n_components]`.

        Features that every component lacks are ignored.
        """
        check_is_fitted(self)
        return self._coefficients(self._new_data(X))

    def inverse_transform(self, X: object) -> Matrix:
        """Return `X @ components_`, the data that the coefficients X stand for.

        Columns are aligned if they have the labels of a custom start's components, those of
        `get_feature_names_out`, or the components' numbers.
        """
        check_is_fitted(self)
        names, numbers = self.get_feature_names_out(), np.arange(self.n_components_)
        namings = self._component_names, Axis(None, names), Axis(None, numbers)
        X = validation.like_components(X, *namings)
        return check_array(X, accept_sparse=True) @ self.components_

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. An older one lacks what `partial_fit` needs, which `result_` gives."""
        super().__setstate__(state)
        if "result_" in state and "_past" not in state:
            self._remember(self.result_.factors[0], losses.named(self.result_.loss))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _loss(self) -> LossName:
        """Translate `beta_loss` to the name of chitorch's loss."""
        for loss, spellings in _LOSSES.items():
            if self.beta_loss in spellings:
                return loss
        known = ", ".join(f"{name!r} (or {beta})" for name, beta in _LOSSES.values())
        raise ValueError(f"beta_loss={self.beta_loss!r} is not supported: use one of {known}")

    def _first_data(self, X: Any) -> Labelled:
        """Return the checked X that begins a fit with its labels, and record its features."""
        self._loss()
        one_of("cd", "mu")("solver", self.solver)
        X, axes = validation.labelled(X, lazy=True)
        X = self._checked(X, reset=True)
        self._features, self._component_names = axes[1] if axes else None, None
        return Labelled(X, axes)

    def _new_data(self, X: Any) -> Any:
        """Return a checked X with the fitted features, in their order."""
        X, aligned = validation.like_fitted(self, X, self._features, lazy=True)
        return self._checked(X, reset=False, aligned=aligned)

    def _checked(self, X: Any, reset: bool, aligned: bool = False) -> Any:
        """Return X as a validated array, CSR matrix or `Source` that the loss can take."""
        if isinstance(X, Source):
            for rows, block in row_blocks(X):
                try:
                    self._checked(block, reset and not rows.start, aligned)
                except ValueError as error:
                    bad = np.flatnonzero(~(abs(block).sum(1) - block.sum(1) == 0))
                    place = f"in row {rows.start + bad[0]}: " if len(bad) else ""
                    raise ValueError(f"{place}{error}") from None
            return X
        if not validation.is_nonnegative_csr(X):  # whose duplicates are summed block by block
            X = validation.readable(X, "NMF cannot leave out: use chitorch.nmf, which does")
        kinds = {"accept_sparse": "csr", "dtype": _READ_AS_THEY_ARE}
        X = validation.validated(self, X, reset, aligned, **kinds)
        check_non_negative(X, "NMF (input X)")
        if self._loss() == "itakura-saito" and any(part.min() == 0 for _, part in row_blocks(X)):
            raise ValueError(
                f"X has zeros, where beta_loss={self.beta_loss!r} is infinite: add a small number "
                "to X, or use 'kullback-leibler'"
            )
        return X

    def _custom_start(self, W: Any, H: Any, layout: Layout) -> tuple[Any, Any]:
        """Return W and H in the order of X's labels, and keep the names of their components."""
        H, axes = Labelled.of("H", H)
        turned = Labelled(H.T if hasattr(H, "T") else np.asarray(H).T, axes and axes[::-1])
        start, layout = layout.aligned_model("init", [W, turned])
        self._component_names = layout.components
        W, H = (part.toarray() if issparse(part) else np.asanyarray(part) for part in start)
        return W, H.T

    def _rank(self, X: Any, H: Any) -> int:
        if self.n_components == "auto" and self.init == "custom" and H is not None:
            return len(H)
        if self.n_components in ("auto", None):
            return int(X.shape[1])
        return whole_number("n_components", self.n_components)

    def _penalties(self, shape: tuple[int, int]) -> tuple[list[float], list[float]]:
        """Return chitorch's l1 and l2, each for W and H, from scikit-learn's alphas.

        chitorch's loss is the β-divergence times its curvature, which is 2 for least squares.
        """
        alpha_H = self.alpha_W if self.alpha_H == "same" else self.alpha_H
        alphas = nonnegative_number("alpha_W", self.alpha_W), nonnegative_number("alpha_H", alpha_H)
        if (ratio := nonnegative_number("l1_ratio", self.l1_ratio)) > 1:
            raise ValueError(f"l1_ratio must be at most 1, not {ratio}")
        scale = losses.named(self._loss()).curvature
        weights = [scale * alphas[0] * shape[1], scale * alphas[1] * shape[0]]
        return [ratio * w for w in weights], [(1 - ratio) * w / 2 for w in weights]

    def _in_alphas(self, penalties: dict[str, float], message: str) -> str:
        """Reword a warning's advice to lower l1 and l2 as advice to lower the alphas."""
        fault, _, advice = message.partition(" Lower ")
        if not (milder := re.findall(r"(l[12])=([^,]+)", advice)):
            return message
        share = min(float(value) / penalties[name] for name, value in milder)
        given = {name: getattr(self, name) for name in ("alpha_W", "alpha_H")}
        alphas = {name: share * alpha for name, alpha in given.items() if alpha not in (0, "same")}
        mild = ", ".join(f"{name}={alpha:.1g}" for name, alpha in alphas.items())
        return f"{fault} Lower {' and '.join(alphas)}: for data of this scale, start from {mild}"

    def _first_start(self, X: Any, rank: int, W: Any, H: Any, seed: int) -> list[Matrix] | None:
        """Return the start `[W, Hᵀ]` that `init` names, or `None` for a random one."""
        many_rows = is_tall(X.shape) and X.shape[0] >= _MANY_ROWS
        default = "random" if many_rows or rank > min(X.shape) else "nndsvda"
        name = default if self.init is None else one_of(*_INITS)("init", self.init)
        if (name == "custom") != (W is not None and H is not None):
            raise ValueError("init='custom' and the arguments W and H go together")
        if name == "custom":
            return [W, H.T]
        return None if name == "random" else nndsvd(stores.loaded(X), rank, name, seed)

    def _options(self, shape: tuple[int, int]) -> dict[str, Any]:
        """Translate the estimator's arguments to the options of `chitorch.nmf`."""
        l1, l2 = self._penalties(shape)
        return {
            name: getattr(self, name) for name in ("max_iter", "n_init", "discard", "device")
        } | {
            "loss": self._loss(),
            "l1": l1,
            "l2": l2,
            "tol": nonnegative_number("tol", self.tol) ** 2,
            "random_state": conventions.as_seed(self.random_state),
            "progress": True if self.verbose else None,
        }

    def _search(self, X: Any, rank: int, options: dict[str, Any]) -> Result:
        """Return the result of `chitorch.nmf`, with its warnings in the estimator's terms."""
        reword = partial(self._in_alphas, {name: max(options[name]) for name in ("l1", "l2")})
        X = dense(X) if self._loss() == "itakura-saito" and issparse(X) else X
        X = X.array if isinstance(X, ComputedRows) else X
        return conventions.fit(api.nmf, X, rank, reword, **options)

    def _begun(self, X: Any) -> Self:
        """Return a copy that has no past, and the components of a short search on a first batch.

        Those that so few rows cannot determine are zero, for later batches to fill.
        """
        if self.init == "custom":
            raise ValueError("partial_fit takes no init='custom': give the start to fit first")
        model = copy.copy(self)
        X = model._first_data(X).values
        model.n_components_ = model._n_features_out = rank = self._rank(X, None)
        model.components_ = np.zeros((rank, X.shape[1]), float_type(X))
        model._past = stream.Past(self._loss(), 0, 0, np.zeros((rank, rank)), np.zeros((rank, 1)))
        model.n_iter_ = model.n_steps_ = 0
        options = self._options(X.shape)
        options |= {k: min(whole_number(k, options[k]), most) for k, most in _SHORT_SEARCH.items()}
        if found := min(rank, X.shape[1], int(np.count_nonzero(as_block(X).sum(1)))):
            if self.init is not None:
                options["init"] = self._first_start(X, found, None, None, options["random_state"])
            with conventions.stopping_early():
                result = self._search(X, found, options)
            model.components_[:found] = result.factors[1].T
            model.n_iter_ = result.runs[result.best_index].n_iter
        return model

    def _remember(self, W: Matrix, loss: losses.Loss) -> None:
        """Sum up the fitted rows, so that `partial_fit` can go on from them."""
        total = self.reconstruction_err_**2 * loss.curvature / 2
        self._past, self.n_steps_ = stream.Past.of(W, self.components_, loss, total), 0

    def _coefficients(self, X: Any, start: Matrix | None = None) -> Matrix:
        (l1, _), (l2, _) = self._penalties(X.shape)
        return coefficients(X, self.components_, losses.named(self._loss()), l1, l2, start)
