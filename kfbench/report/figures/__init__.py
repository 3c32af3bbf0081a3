"""The kinds of figure that `figures` may list.

A vector's entries share a panel, and `states` and `series` take its name or an entry's. A model's
`outputs` follow the states in `estimates` and `overlay`, and `states` takes their names.

A quaternion is shown as roll, pitch and yaw in degrees, with bands to first order and a break where
an angle wraps. Near a pitch of 90° roll and yaw swing widely, though the attitude does not:
`errors` has the angle to the truth. `states` takes `roll`, `pitch` and `yaw`; or `q_roll` and so
on, if there are two quaternions or a name is taken.
"""
