"""Mroz's hours equation, with two inequalities that theory suggests."""

import cmlstats as cml

model = cml.Tobit.from_formula(
    "hours ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6",
    cml.datasets.mroz(),
    left=0,
)
res = model.fit(constraints=["kidslt6 <= kidsge6", "kidsge6 >= 0"])
print(res.summary())
