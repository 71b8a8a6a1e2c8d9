// A model file as an engine sees it. No torch in this header: an engine can be compiled without
// torch's headers, and loads libtorchmlip only when a model is asked for.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "ops/exchange.h"

namespace torchmlip {

struct ModelInfo {
  std::string architecture;
  std::string dtype;
  size_t fingerprint = 0;  // equal for copies of one file
  std::vector<std::string> elements;
  std::vector<double> masses;              // by element, in dalton
  std::vector<double> reference_energies;  // by element, in eV
  std::vector<double> shortest_distances;  // [elements, elements], in training; 0 if unknown
  std::vector<double> trained_densities;   // the lowest, the highest and the highest mean, or none
  double cutoff = 1;                       // Angstrom, of the local density
  std::vector<std::string> cautions;       // what its users must be told
  double reach = 0;                        // Angstrom; the model needs every edge shorter than this
  int64_t halo_bytes = 0;  // of the widest row that it exchanges, as a hint for buffers
  bool conservative = true;
  std::string isolated_only;  // the option, if any, that rules out periodic cells and ranks
  bool on_gpu = false;
  int threads = 1;
  int64_t usable_memory = 0;  // bytes
  std::string device;
  std::string kernels;  // the instruction set, or what stands in for our kernels
};

// One rank's share of a system. Edges are sorted by centre; centres are owned atoms.
struct LocalGraph {
  int64_t owned = 0;
  std::vector<int64_t> species;  // [owned + ghosts], indices into ModelInfo::elements
  std::vector<int64_t> centers;
  std::vector<int64_t> neighbors;
  std::vector<double> vectors;  // [edges, 3], neighbour minus centre, in Angstrom
};

// In eV and Angstrom. Valid until the model's next evaluation.
struct Evaluation {
  const double* energies;        // [owned]
  const double* edge_gradients;  // [edges, 3], dE/d(vector)
  const double* direct_forces;   // [owned, 3], on top of those; null in a conservative model
};

class Model {
 public:
  virtual ~Model() = default;
  virtual const ModelInfo& info() const = 0;
  // Throws std::exception.
  virtual Evaluation evaluate(const LocalGraph& graph, Exchange& exchange) = 0;
};

struct ModelRequest {
  std::string path;
  std::string device = "auto";
  int threads = 1;
  int node_rank = 0;  // this process's place among those of its node; it chooses the GPU
};

// Throws std::exception with a message that is meant for the user.
using LoadModel = void(const ModelRequest& request, std::unique_ptr<Model>& model);
extern "C" __attribute__((visibility("default"))) LoadModel torchmlip_load_model;

}  // namespace torchmlip
