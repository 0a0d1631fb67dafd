"""The former home of `Plan`."""

from cqdds._study.cell import Plan as Plan
