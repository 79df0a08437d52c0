# The paper's Student-t mixture, fitted by EM.
schedule: paper
family: student
components: 4
