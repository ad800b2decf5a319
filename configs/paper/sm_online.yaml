# The memories of two other figures, recalled online.
# Override their settings as --fig3b.seeds 2.
reuses: [fig4, fig3b]

minutes: 15 # of the default, on two cores with two workers
