"""From runs to answers: verdicts, limits, modes, combinations, predictions and comparisons."""
