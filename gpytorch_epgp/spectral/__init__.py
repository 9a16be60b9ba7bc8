"""From components to differentiable solutions: charts, measures, features and closed forms."""
