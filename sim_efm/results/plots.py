"""The plot methods of `SIMResults`. matplotlib is imported only when one is called."""

import importlib
from typing import Any

from sim_efm.results.attributes import Attributes


def plotting(name: str = "figures") -> Any:
    """A module of `sim_efm.report` that draws."""
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with `pip install matplotlib`, or install sim-efm "
            "with its [plot] extra."
        ) from error
    return importlib.import_module(f"sim_efm.report.{name}")


class Plots(Attributes):
    """Each plot draws on the given Axes, or a new one, and returns its Figure."""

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
        return plotting().overview(self._fitted, fig)

    def plot_link(
        self,
        ax: Any = None,
        *,
        scale: str = "link",
        alpha: float = 0.05,
        band: str = "pointwise",
        index: str | None = None,
        difference: bool = False,
    ) -> Any:
        """The link curve, with its band, the straight line, the data, and the density of the index.

        The index runs in the direction of the summary's coef, unless the fit was rescaled.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        scale : {"link", "response"}
            On the response scale, the model's other parts are at their means.
        alpha : float
            0.05 gives a 95% band.
        band : {"pointwise", "simultaneous"}
            A simultaneous band holds the whole curve that is drawn, with that probability.
        index : str, optional
            The name of the index, if there are several.
        difference : bool
            With ``by=``, draw each level's curve minus the first level's.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if difference:
            return plotting("curves").differences(self._fitted, ax, scale, alpha, band, index)
        return plotting("curves").link(self._fitted, ax, scale, alpha, band, index)

    def plot_coefficients(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The summary's coef with its intervals, or ``params`` if the fit was rescaled.

        A Cox model shows hazard ratios, and matched sets odds ratios.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        alpha : float

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plotting().coefficient_plot(self._fitted, ax, alpha)

    def plot_effect(
        self, variable: str, ax: Any = None, *, alpha: float = 0.05, by: Any = None
    ) -> Any:
        """The average prediction as one variable changes and the others stay as observed.

        Parameters
        ----------
        variable : str
            A column of the data that the model uses.
        ax : matplotlib Axes, optional
        alpha : float
        by : str, Series or array, optional
            Draw the average within each of these groups.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plotting("effects").effect([self._fitted], variable, ax, alpha, [self._grouping(by)])

    def plot_joint_effect(
        self, variables: Any = None, ax: Any = None, *, alpha: float = 0.05
    ) -> Any:
        """The change in the average prediction as variables move together from their medians.

        Parameters
        ----------
        variables : list of str, optional
            As in `get_joint_effect`.
        ax : matplotlib Axes, optional
        alpha : float

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plotting("effects").joint_effect(self._fitted, variables, ax, alpha)

    def plot_bandwidth(self, ax: Any = None, *, index: str | None = None) -> Any:
        """The criterion at each bandwidth tried, and the bandwidth chosen.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        index : str, optional
            The name of the index, if there are several.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plotting().bandwidth(self._fitted, ax, index)

    def plot_residuals(self, ax: Any = None, *, against: str | None = None) -> Any:
        """Pearson residuals, with their means in bins.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        against : str, optional
            A variable of the model, or a column of its data. The default is the index.

        Returns
        -------
        matplotlib.figure.Figure
        """
        found, rows = self._grouping(against, "against"), self._fitted.rows
        found = found and (found[0], found[1][rows.kept[rows.whole.kept]])
        return plotting().residual_plot(self._fitted, ax, found)

    def plot_path(self, ax: Any = None) -> Any:
        """The standardised coefficients along the path of ``fit_regularized``.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plotting().path(self._fitted, ax)
