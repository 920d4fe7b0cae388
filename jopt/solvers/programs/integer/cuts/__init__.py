"""Cutting planes: inequalities that every integer point keeps, and a relaxation's point breaks."""
