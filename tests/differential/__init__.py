"""Random pipelines go to respan and to one plain server of the same version, and the replies must match.

    seed ─▶ composer ─▶ a round ─▶ play ─▶ comparison ─▶ a mismatch ─▶ shrink ─▶ a short conversation
               │                    │          │
           vocabulary             stage    reference, differences
"""
