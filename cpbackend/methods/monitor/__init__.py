"""An alarm soon after a change, as the rows arrive.

``step``  the state, and what one row does to it: the whole method, pure and of fixed shape
``learning``, ``backgrounds``, ``calibration``  the first state, from the history
``alarms``  when a change began, and which series moved
``arrivals``  the gate for new rows and their times
``monitor``  the public function, and the object that holds a state between calls
"""
