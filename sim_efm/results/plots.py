"""The plot methods of `SIMResults`. matplotlib is imported only when one is called."""

from typing import Any

from sim_efm.fitting.records import Fitted


def _figures() -> Any:
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with `pip install matplotlib`, or install sim-efm "
            "with its [plot] extra."
        ) from error
    from sim_efm.report import figures

    return figures


class Plots:
    """Each plot draws on the given Axes, or a new one, and returns its Figure."""

    _fitted: Fitted

    def plot(self, fig: Any = None) -> Any:
        """An overview: the curve, the coefficients, the bandwidth criterion and residuals.

        Parameters
        ----------
        fig : matplotlib Figure, optional
            An empty figure to draw in.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _figures().overview(self._fitted, fig)

    def plot_link(self, ax: Any = None, *, scale: str = "link", alpha: float = 0.05) -> Any:
        """The link curve, with its pointwise band, the data, and the density of the index.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        scale : {"link", "response"}
            On the response scale, any linear part and offset are at their means.
        alpha : float
            0.05 gives a 95% band.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _figures().link(self._fitted, ax, scale, alpha)

    def plot_coefficients(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The coefficients and their intervals. Use ``rescale`` first for another scale.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        alpha : float

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _figures().coefficient_plot(self._fitted, ax, alpha)

    def plot_effect(self, variable: str, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The average prediction as one variable changes and the others stay as observed.

        Parameters
        ----------
        variable : str
            A column of the data that the model uses.
        ax : matplotlib Axes, optional
        alpha : float

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _figures().effect(self._fitted, variable, ax, alpha)

    def plot_bandwidth(self, ax: Any = None) -> Any:
        """The criterion at each bandwidth tried, and the bandwidth chosen.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _figures().bandwidth(self._fitted, ax)

    def plot_residuals(self, ax: Any = None, *, against: str | None = None) -> Any:
        """Pearson residuals, with their means in bins.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        against : str, optional
            A numeric variable of the model. The default is the index.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _figures().residual_plot(self._fitted, ax, against)

    def plot_path(self, ax: Any = None) -> Any:
        """The standardised coefficients along the path of ``fit_regularized``.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _figures().path(self._fitted, ax)
