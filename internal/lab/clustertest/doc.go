// Package clustertest has only tests. They run replicas as real processes in network namespaces,
// break them under load, and check the journals and the feed after each fault. They need root.
package clustertest
