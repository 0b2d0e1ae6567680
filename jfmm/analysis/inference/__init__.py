"""Whether and where conditions differ: difference curves, and tests of terms."""
