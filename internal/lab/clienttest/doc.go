// Package clienttest runs senders and subscribers against real servers, on networks that are
// narrow, doubled or changing.
package clienttest
