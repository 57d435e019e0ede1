// Package epoll makes Linux epoll sets that Go's poller can wait for.
package epoll
