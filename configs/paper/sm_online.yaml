# The memories of two other figures, recalled online.
# Override their settings as --fig3b.seeds 2.
reuses: [fig4, fig3b]

minutes: 64 # the sum of those two, whose points it shares
