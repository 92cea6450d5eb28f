"""Presents results as tables, figures, HTML pages, model cards and dashboards. It reads results, and computes none."""
