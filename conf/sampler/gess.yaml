# Generalised elliptical slice sampling: one Student-t, and Nishihara, Murray and Adams's two groups.
schedule: paper
family: student
components: 1
kernel: gess
