//go:build cgo

package main

// #include "bridge.h"
import "C"

import (
	"errors"
	"sync"
	"sync/atomic"
)

var errNotOpen error = codedError{errors.New("the handle is closed, or was never open"), C.TOMMY_ERR_CLOSED}

// lastID is shared by all tables, so that an id of one kind is never found as another.
var lastID atomic.Uint64

// handles maps the ids that C holds to their objects. Unlike cgo.Handle, it makes a stale id an error.
type handles[T any] struct {
	mu      sync.RWMutex
	objects map[C.uint64_t]*T
}

func (h *handles[T]) add(object *T) C.uint64_t {
	id := C.uint64_t(lastID.Add(1))
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.objects == nil {
		h.objects = map[C.uint64_t]*T{}
	}
	h.objects[id] = object
	return id
}

func (h *handles[T]) remove(id C.uint64_t) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.objects, id)
}

// find returns nil for an id that is not open.
func (h *handles[T]) find(id C.uint64_t) *T {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return h.objects[id]
}

// call runs the body of an exported function on a handle's object.
func (h *handles[T]) call(message *C.error_message, id C.uint64_t, body func(*T) error) C.int {
	object := h.find(id)
	return call(message, func() error {
		if object == nil {
			return errNotOpen
		}
		return body(object)
	})
}
