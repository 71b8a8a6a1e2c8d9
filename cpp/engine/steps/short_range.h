// The steps that surround the network: each prepares an atom's edges on the way in, and completes
// its energy and their gradients on the way out. kernels/short_range.h has the arithmetic.
#pragma once

#include "engine/assembly.h"

namespace torchmlip {

template <class T, class Job, EdgeTermPasses<T, Job> StepKernels<T>::* kPasses>
class EdgeTermStep : public Step<T> {
 public:
  explicit EdgeTermStep(Assembly<T>& assembly) {
    require(assembly.buffers.empty() && assembly.lists.empty() && !assembly.has_cap,
            "it must come before the network and the neighbour cap");
    this->signature.always_backward = true;
  }

  void forward(const Tile<T>& tile) const override {
    (tile.system.step_kernels.*kPasses).forward(job_, tile.system.edges, tile.atoms, tile.launch);
  }
  void backward(const Tile<T>& tile) const override {
    (tile.system.step_kernels.*kPasses).backward(job_, tile.system.edges, tile.atoms, tile.launch);
  }

 protected:
  Job job_{};
};

// Of an array [elements, elements, ...].
template <class T>
const double* by_pair(Assembly<T>& assembly, const Json& fields, const char* key,
                      Shape shape = {}) {
  shape.insert(shape.begin(), 2, assembly.element_count);
  return assembly.upload(assembly.array(fields, key, shape).values);
}

template <class T>
Repulsion repulsion_of(Assembly<T>& assembly, const Json& fields) {
  Repulsion job{
      by_pair(assembly, fields, "repulsion", {3}), {}, {}, int(fields["order"].integer(1, 100))};
  const double* screening = assembly.array(fields, "screening", {2, kScreeningTerms}).values.data();
  std::copy_n(screening, kScreeningTerms, job.amplitudes);
  std::copy_n(screening + kScreeningTerms, kScreeningTerms, job.decays);
  return job;
}

template <class T>
struct HandoverStep final : EdgeTermStep<T, Handover, &StepKernels<T>::handover> {
  HandoverStep(Assembly<T>& assembly, const Json& fields) : HandoverStep::EdgeTermStep(assembly) {
    require(assembly.steps.empty(), "it must be the first step");
    this->job_ = {repulsion_of(assembly, fields),
                  by_pair(assembly, fields, "onsets"),
                  assembly.plan["cutoff"].positive(),
                  fields["reach"].positive(),
                  fields["density_onset"].positive(),
                  fields["depth"].positive(),
                  fields["width"].positive(),
                  int(fields["iterations"].integer(1, 1000)),
                  nullptr};
  }

  void start(System<T>& system) override {
    this->job_.expansions = system.memory.template take<double>(system.owned);
  }
};

template <class T>
struct MeanBindingStep final : EdgeTermStep<T, MeanBinding, &StepKernels<T>::mean_binding> {
  MeanBindingStep(Assembly<T>& assembly, const Json& fields)
      : MeanBindingStep::EdgeTermStep(assembly) {
    this->job_ = {
        assembly.upload(assembly.array(fields, "depths", {assembly.element_count}).values),
        assembly.plan["cutoff"].positive(), fields["onset"].positive()};
  }
};

template <class T>
struct AddedCoreStep final : EdgeTermStep<T, AddedCore<T>, &StepKernels<T>::added_core> {
  AddedCoreStep(Assembly<T>& assembly, const Json& fields) : AddedCoreStep::EdgeTermStep(assembly) {
    AddedCore<T>& job = this->job_;
    job.repulsion = repulsion_of(assembly, fields);
    job.is_shielded = fields.has("shielded") && fields["shielded"].flag();
    if (job.is_shielded) return;
    require(assembly.steps.empty(), "it must be the first step");
    if (fields.has("soft_minimum")) {
      job.onsets = by_pair(assembly, fields["soft_minimum"], "onsets");
      job.depth = fields["soft_minimum"]["depth"].positive();
    }
    if (!fields.has("density_barrier")) return;
    const Json& barrier = fields["density_barrier"];
    job.contact_density = by_pair(assembly, barrier, "contact_density", {2});
    job.bases = assembly.upload(assembly.array(barrier, "bases", {assembly.element_count}).values);
    job.limit = barrier["limit"].positive();
    job.width = barrier["width"].positive();
    job.height = barrier["height"].number();
  }

  void start(System<T>& system) override {
    if (!this->job_.contact_density) return;
    system.energy_weights = this->job_.energy_weights =
        system.memory.template take<T>(system.owned);
  }
};

template <class T>
struct NeighborCapStep final : EdgeTermStep<T, NeighborCap<T>, &StepKernels<T>::neighbor_cap> {
  NeighborCapStep(Assembly<T>& assembly, const Json& fields)
      : NeighborCapStep::EdgeTermStep(assembly) {
    this->job_.count = fields["count"].integer(1, INT32_MAX);
    this->job_.tie = T(fields["tie"].positive());
    assembly.has_cap = true;
  }

  void start(System<T>& system) override {
    Workspace& memory = system.memory;
    system.ends = this->job_.ends = memory.take<int64_t>(system.owned);
    system.neighbors = this->job_.neighbors = memory.take<int64_t>(system.edge_count);
    system.vectors = this->job_.vectors = memory.take<T>(3 * system.edge_count);
    this->job_.origins = memory.take<int64_t>(system.edge_count);
  }
};

}  // namespace torchmlip
