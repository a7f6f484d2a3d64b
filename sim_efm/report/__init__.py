"""The summary, the diagnostic report and the plots."""
