"""From linewidths to κ and its error: the plan, the effort and the self-check."""
