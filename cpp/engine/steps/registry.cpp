// The steps by their type in a plan. A new one needs one line here.
#include "engine/steps/angles.h"
#include "engine/steps/attention.h"
#include "engine/steps/convolution.h"
#include "engine/steps/elementwise.h"
#include "engine/steps/exchange.h"
#include "engine/steps/extrapolation.h"
#include "engine/steps/linear.h"
#include "engine/steps/list_geometry.h"
#include "engine/steps/listed.h"
#include "engine/steps/polynomial.h"
#include "engine/steps/results.h"
#include "engine/steps/short_range.h"

namespace torchmlip {
namespace {

template <class T, template <class> class Kind>
void add(Assembly<T>& assembly, const Json& fields) {
  assembly.template add<Kind<T>>(fields);
}

}  // namespace

template <class T>
void add_step(Assembly<T>& assembly, const Json& fields) {
  static const std::map<std::string, void (*)(Assembly<T>&, const Json&)> kinds = {
      {"handover", add<T, HandoverStep>},
      {"added_core", add<T, AddedCoreStep>},
      {"mean_binding", add<T, MeanBindingStep>},
      {"neighbor_cap", add<T, NeighborCapStep>},
      {"first_layer", add_first_layer<T>},
      {"convolution", add_convolution<T>},
      {"message", add_convolution<T>},
      {"list", add_list<T>},
      {"knots", add<T, ListGeometryStep>},
      {"harmonics", add<T, ListGeometryStep>},
      {"directions", add<T, ListGeometryStep>},
      {"frames", add<T, ListGeometryStep>},
      {"fading", add<T, ListGeometryStep>},
      {"radial", add<T, RadialStep>},
      {"gather", add<T, GatherStep>},
      {"list_sum", add<T, ListSumStep>},
      {"triplets", add<T, TripletStep>},
      {"hops", add<T, HopStep>},
      {"mixing", add<T, MixingStep>},
      {"attention", add<T, AttentionStep>},
      {"tensor_message", add<T, TensorMessageStep>},
      {"tensor_overlap", add<T, TensorOverlapStep>},
      {"linear", add<T, LinearStep>},
      {"polynomial", add<T, PolynomialStep>},
      {"embedding", add<T, ConstantStep>},
      {"constant", add<T, ConstantStep>},
      {"sum", add<T, SumStep>},
      {"activation", add<T, ActivationStep>},
      {"gate", add<T, ProductStep>},
      {"dot", add<T, ProductStep>},
      {"scale", add<T, ProductStep>},
      {"halo", add<T, HaloStep>},
      {"own_rows", add<T, OwnRowsStep>},
      {"stage", [](Assembly<T>& to, const Json&) { to.next_begins_stage = true; }},
      {"mean", add<T, MeanStep>},
      {"broadcast", add<T, BroadcastStep>},
      {"readout", add<T, ReadoutStep>},
      {"direct_forces", add<T, DirectForcesStep>},
      {"descriptor", add<T, DescriptorStep>},
      {"extrapolation", add<T, ExtrapolationStep>},
      {"given", add<T, GivenStep>}};
  const auto kind = kinds.find(fields["type"].text());
  require(kind != kinds.end(), "this release knows no such step");
  kind->second(assembly, fields);
}

template void add_step(Assembly<float>&, const Json&);
template void add_step(Assembly<double>&, const Json&);

}  // namespace torchmlip
