# The memories of two other figures, recalled online.
# --seeds 2 overrides a setting in both, and --fig3b.seeds 2 in one.
reuses: [fig4, fig3b]

minutes: 64 # the sum of those two, whose points it shares
