package pimtest

// SetMaxInFlight lets a test reach the limits quickly.
func (n *Network) SetMaxInFlight(packets int) { n.maxInFlight = packets }
